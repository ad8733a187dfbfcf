"""Between the socket and the disk: one batch fills while a thread hashes and writes the last.

Another waits in that thread's queue, so that it never waits for the event loop.
"""

import asyncio
import shutil
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from agent.artifacts.partial import MIB, Partial
from agent.host.space import no_space

_LINGER = 0.5  # seconds that bytes from a slow link wait for company
_RESERVE = 16 * MIB
_IN_FLIGHT = 2
_MAX_CHUNKS = 1024  # the kernel's limit for one vectored write


class Spool:
    """End it with `drain`, uninterrupted, whatever happens."""

    def __init__(self, partial: Partial, size: int | None, folder: Path, batch_size: int) -> None:
        self.held = partial.size  # on disk or on its way there
        self._partial = partial
        self._size = size
        self._folder = folder
        self._batch_size = batch_size
        self._loop = asyncio.get_running_loop()
        self._batch: list[bytes | memoryview] = []
        self._submitted = self.held
        self._thread = ThreadPoolExecutor(1, "spool")
        self._writing: deque[asyncio.Future[None]] = deque()
        self._failure: Exception | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def add(self, chunk: memoryview) -> None:
        self._batch.append(chunk)
        self.held += len(chunk)
        full = self.held - self._submitted >= self._batch_size or len(self._batch) >= _MAX_CHUNKS
        if full or self._failure:
            await self._written(leaving=_IN_FLIGHT - 1)
            self._submit()
        elif self._timer is None:
            self._timer = self._loop.call_later(_LINGER, self._on_timer)

    async def drain(self) -> None:
        try:
            self._submit(last=True)
            await self._written(leaving=0)
        finally:
            self._thread.shutdown(wait=False)

    async def _written(self, leaving: int) -> None:
        """Wait for the thread. A failed write is raised every time."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        while len(self._writing) > leaving:
            if not self._writing[0].done():
                await asyncio.shield(self._writing[0])
            self._writing.popleft()
        if self._failure:
            raise self._failure

    def _on_timer(self) -> None:
        self._timer = None
        if self._writing and not self._writing[-1].done():
            self._timer = self._loop.call_later(_LINGER, self._on_timer)
        else:
            self._writing.clear()
            self._submit()

    def _submit(self, *, last: bool = False) -> None:
        if self._batch:
            batch, self._batch, self._submitted = self._batch, [], self.held
            # Its own thread keeps batches in order. A small file is not worth starting it.
            thread = None if last and not self._writing else self._thread
            writing = self._loop.run_in_executor(thread, self._try_write, batch, self.held)
            self._writing.append(writing)

    def _try_write(self, batch: list[bytes | memoryview], end: int) -> None:
        """No write follows a failed one."""
        if self._failure is None:
            try:
                self._write(batch, end)
            except Exception as error:
                self._failure = error

    def _write(self, batch: list[bytes | memoryview], end: int) -> None:
        if self._size is None:
            # Nothing else ends an endless reply, and the agent's journal needs room too.
            disk = shutil.disk_usage(self._folder)
            needed = end - self._partial.size + min(_RESERVE, disk.total // 20)
            if needed > disk.free:
                raise no_space(self._folder, needed)
        self._partial.append(batch, last=end == self._size)
        batch.clear()
