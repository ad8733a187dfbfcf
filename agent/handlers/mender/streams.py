"""Feeds payloads to a module through named pipes. Blocks, but only while the module lives."""

import errno
import os
import select
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from agent.host import files

_PIECE = 64 * 1024
_POLL = 0.01


class _NoReaderError(Exception):
    pass


def create_pipes(tree: Path) -> None:
    (tree / "streams").mkdir()
    os.mkfifo(tree / "stream-next", 0o600)


def remove_pipes(tree: Path) -> None:
    files.remove(tree / "streams")
    files.remove(tree / "stream-next")


def feed(
    tree: Path, payloads: Mapping[str, Path], with_sizes: bool, exited: threading.Event
) -> bool | None:
    """Whether the module read to the end of the list; None if it never began."""
    begun = False
    try:
        for name, source in payloads.items():
            line = f"streams/{name} {source.stat().st_size}" if with_sizes else f"streams/{name}"
            os.mkfifo(tree / "streams" / name, 0o600)
            with _opened(tree / "stream-next", exited) as pipe:
                begun = True
                _write(pipe, os.fsencode(f"{line}\n"), exited)
            with _opened(tree / "streams" / name, exited) as pipe, source.open("rb") as file:
                while piece := file.read(_PIECE):
                    _write(pipe, piece, exited)
        with _opened(tree / "stream-next", exited):
            return True
    except (_NoReaderError, BrokenPipeError):
        return False if begun else None


@contextmanager
def _opened(path: Path, exited: threading.Event) -> Iterator[int]:
    # A plain open would wait for ever for a module that does not stream.
    while True:
        try:
            pipe = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            break
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
        if exited.wait(_POLL):
            raise _NoReaderError
    try:
        yield pipe
    finally:
        os.close(pipe)


def _write(pipe: int, data: bytes, exited: threading.Event) -> None:
    poller = select.poll()
    poller.register(pipe, select.POLLOUT)
    while data:
        try:
            data = data[os.write(pipe, data) :]
        except BlockingIOError:
            if not poller.poll(_POLL * 1000) and exited.is_set():
                raise _NoReaderError from None
