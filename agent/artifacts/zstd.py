"""Patches in the format of `zstd --patch-from`, through the real program. Everything blocks."""

import os
import select
import shutil
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

from agent.artifacts.partial import MIB
from agent.domain.errors import StepError
from agent.domain.text import printable

MAX_FILE = 2048 * MIB - 1  # zstd's limit, for the base and for the result
_OVERHEAD = 16 * MIB  # zstd's own few MiB, and some to spare
_GRACE_SECONDS = 60
_SLOWEST = MIB  # bytes a second


def find_zstd() -> str:
    if not (program := shutil.which("zstd")):
        raise StepError("zstd is not installed")
    return program


def memory_needed(base_size: int, size: int) -> int:
    """zstd holds the whole base and the whole result."""
    return base_size + size + _OVERHEAD


def make_patch(base: Path, new: Path, patch: Path, level: int) -> None:
    """Raises StepError."""
    window = max(base.stat().st_size, new.stat().st_size, MIB).bit_length()
    options = [f"-{level}", f"--long={window}", f"--patch-from={base.resolve()}"]
    with patch.open("wb") as output:
        done = subprocess.run(
            [find_zstd(), "-qc", *options, "--", new.resolve()],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.PIPE,
        )
    _check(done.returncode, done.stderr)


def apply_patch(
    base: Path, patch: Path, size: int, take: Callable[[bytes], object], stop: threading.Event
) -> None:
    """Hand the result's `size` bytes to `take`, or raise StepError. The caller checks their hash.

    They come through a pipe, so that zstd can neither fill the disk nor outlive a killed agent.
    """
    allowed = _GRACE_SECONDS + (base.stat().st_size + size) / _SLOWEST
    deadline, missing = time.monotonic() + allowed, size
    argv = [find_zstd(), "-dqc", f"--memory={max(size, MIB)}", f"--patch-from={base.absolute()}"]
    with (
        patch.open("rb") as source,
        subprocess.Popen(
            argv, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        ) as process,
    ):
        assert process.stdout
        assert process.stderr
        output = select.poll()
        output.register(process.stdout, select.POLLIN)
        try:
            while process.returncode is None:
                if stop.is_set():
                    raise StepError("zstd was stopped")
                if time.monotonic() > deadline:
                    raise StepError(f"zstd timed out after {allowed:.0f}s")
                if not output.poll(100):
                    continue
                if block := os.read(process.stdout.fileno(), MIB):
                    if (missing := missing - len(block)) < 0:
                        raise StepError(f"the patch yields more than {size} bytes")
                    take(block)
                elif process.poll() is None:
                    stop.wait(0.005)
        finally:
            process.kill()
        _check(process.returncode, process.stderr.read())
    if missing:
        raise StepError(f"the patch yields {size - missing} bytes, not {size}")


def _check(code: int, messages: bytes) -> None:
    if code:
        how = f"exited with {code}" if code > 0 else f"died of signal {-code}"
        said = printable(" ".join(messages.decode(errors="replace").split()), 200)
        raise StepError(f"zstd {how}: {said}" if said else f"zstd {how}")
