"""A download in progress, on disk. Everything here blocks; one thread at a time may call it.

Beside `NAME.part` lies `NAME.marks`. Each mark is a length and the hash of the data up to there.
A crash may leave any unsynced tail in either file, so a later run keeps the data up to the last
mark that still matches: nearly all of it after a kill, and at least what was synced after a cut.
"""

import hashlib
import os
import struct
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from agent.domain.recipe import Digest
from agent.host.files import Stamp, remove, rename_durably, stamp_of, sync_path

DATA_SUFFIX = ".part"
MARKS_SUFFIX = ".marks"
MIB = 1024 * 1024
# With what waits in memory, a power cut loses at most 16 MiB.
MAX_UNSYNCED = 9 * MIB
_SYNC_BYTES = 4 * MIB
_SYNC_SECONDS = 30
# Beyond this size, synced pages are given up, so that they push nothing else out of memory.
_CACHED = 32 * MIB
_MARK = struct.Struct(">Q16s")
_BLOCK = 256 * 1024


class Partial:
    def __init__(self, path: Path, digest: Digest) -> None:
        self.size = 0
        self._path = path
        self._data_path = path.with_name(path.name + DATA_SUFFIX)
        self._marks_path = path.with_name(path.name + MARKS_SUFFIX)
        self._digest = digest
        self._hash = hashlib.new(digest.algorithm)
        self._data: int | None = None
        self._marks: int | None = None
        self._mark_count = 0
        self._names_synced = False
        self._synced = 0
        self._synced_at = time.monotonic()
        self._helpers = ThreadPoolExecutor(2, "partial")  # one syncs each file
        self._syncing: Future[None] | None = None

    @property
    def hex(self) -> str:
        return self._hash.hexdigest()

    @property
    def matches(self) -> bool:
        return self.hex == self._digest.hex

    def resume(self, stop: threading.Event) -> None:
        """Open the files, and keep what an earlier run can be proven to have written."""
        self._data = _open(self._data_path)
        if os.fstat(self._data).st_size == 0 and not self._marks_path.exists():
            return
        self._marks = _open(self._marks_path)
        running, position = self._hash.copy(), 0
        while len(mark := os.pread(self._marks, _MARK.size, self._marks_end)) == _MARK.size:
            length, expected = _MARK.unpack(mark)
            while position < length:
                if stop.is_set():
                    self.size = 0  # nothing is known yet, so `close` has nothing to do
                    return
                if not (block := os.pread(self._data, min(_BLOCK, length - position), position)):
                    break
                running.update(block)
                position += len(block)
            if position != length or running.digest()[:16] != expected:
                break
            self.size, self._hash = length, running.copy()
            self._mark_count += 1
        self._cut()
        if self.size:
            self._sync(self.size)

    def append(self, chunks: Sequence[bytes | memoryview], *, last: bool = False) -> None:
        """After an OSError, only `close` may follow."""
        end = self.size + sum(map(len, chunks))
        self._put(chunks, self.size, end)
        self.size = end
        for chunk in chunks:
            self._hash.update(chunk)
        if last and self.matches:  # `publish` follows, so a small file never needs marks
            return
        if self._marks is None:
            self._marks = _open(self._marks_path)
        _write(self._marks, [_MARK.pack(end, self._hash.digest()[:16])], self._marks_end)
        self._mark_count += 1
        self._sync_in_background()

    def discard(self) -> None:
        self._await_sync()
        self.size = self._mark_count = self._synced = 0
        self._hash = hashlib.new(self._digest.algorithm)
        self._cut()

    def publish(self) -> Stamp:
        """Give the whole file its final name, durably."""
        assert self._data is not None
        self._await_sync()
        os.fsync(self._data)
        self._synced = self.size
        rename_durably(self._data_path, self._path)
        if self._marks is not None:
            self._marks_path.unlink(missing_ok=True)
        return stamp_of(self._path)

    def close(self) -> None:
        with suppress(OSError):
            self._await_sync()
        with self._helpers, suppress(OSError):  # what is not synced here is fetched again at worst
            if self.size > self._synced:
                self._sync(self.size)
            elif self._data is not None and os.fstat(self._data).st_size == 0:
                self._data_path.unlink(missing_ok=True)
                self._marks_path.unlink(missing_ok=True)
        for descriptor in (self._data, self._marks):
            if descriptor is not None:
                os.close(descriptor)
        self._data = self._marks = None

    @property
    def _marks_end(self) -> int:
        return self._mark_count * _MARK.size

    def _put(self, chunks: Sequence[bytes | memoryview], start: int, end: int) -> None:
        assert self._data is not None
        if end - self._synced > MAX_UNSYNCED:
            self._await_sync()
        _write(self._data, chunks, start)
        if end - start >= _BLOCK:
            # On dirty pages this only starts the write-back, so that the next sync is short.
            os.posix_fadvise(self._data, start, end - start, os.POSIX_FADV_DONTNEED)

    def _cut(self) -> None:
        for descriptor, length in ((self._data, self.size), (self._marks, self._marks_end)):
            if descriptor is not None and os.fstat(descriptor).st_size != length:
                os.ftruncate(descriptor, length)

    def _sync_in_background(self) -> None:
        if self._syncing and not self._syncing.done():
            return
        self._await_sync()
        overdue = time.monotonic() - self._synced_at > _SYNC_SECONDS
        if overdue or self.size - self._synced >= _SYNC_BYTES:
            self._syncing = self._helpers.submit(self._sync, self.size)

    def _await_sync(self) -> None:
        syncing, self._syncing = self._syncing, None
        if syncing:
            syncing.result()

    def _sync(self, size: int) -> None:
        """Both files at once, to share a commit. Marks are proven on reading, so need no order."""
        assert self._data is not None
        marking = None if self._marks is None else self._helpers.submit(os.fsync, self._marks)
        try:
            os.fsync(self._data)
        finally:
            if marking:
                marking.result()
        if size > _CACHED:
            os.posix_fadvise(self._data, _CACHED, size - _CACHED, os.POSIX_FADV_DONTNEED)
        if not self._names_synced:
            sync_path(self._path.parent)
            self._names_synced = True
        self._synced, self._synced_at = size, time.monotonic()


def remove_download(path: Path) -> None:
    """Whole or partial."""
    for suffix in ("", DATA_SUFFIX, MARKS_SUFFIX):
        remove(path.with_name(path.name + suffix))


def _open(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def _write(descriptor: int, chunks: Sequence[bytes | memoryview], offset: int) -> None:
    """In one call if it can, since after each the thread must queue for the interpreter."""
    end = offset + sum(map(len, chunks))
    while (written := os.pwritev(descriptor, chunks, offset)) < end - offset:
        chunks, offset = [b"".join(chunks)[written:]], offset + written
