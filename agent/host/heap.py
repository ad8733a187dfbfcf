"""Hands the memory that an update has freed back to the system."""

from contextlib import suppress


def trim_heap() -> None:
    """By itself, glibc returns only what lies at the end of a heap. Blocks."""
    with suppress(ImportError, AttributeError):  # no ctypes, or another C library
        import ctypes

        ctypes.CDLL(None).malloc_trim(0)
