"""Between the socket and the disk: one batch fills while a thread hashes and writes the last."""

import asyncio
import shutil
from pathlib import Path

from agent.artifacts.partial import MIB, Partial
from agent.host.space import no_space

_LINGER = 0.5  # seconds that bytes from a slow link wait for company
_RESERVE = 16 * MIB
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
        self._writing: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def add(self, chunk: memoryview) -> None:
        self._batch.append(chunk)
        self.held += len(chunk)
        if self.held - self._submitted >= self._batch_size or len(self._batch) >= _MAX_CHUNKS:
            await self._written()
            self._submit()
        elif self._timer is None:
            self._timer = self._loop.call_later(_LINGER, self._on_timer)

    async def drain(self) -> None:
        await self._written()
        self._submit()
        await self._written()

    async def _written(self) -> None:
        """Wait for the thread. A failed write is raised every time, so that none follows it."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._writing:
            if not self._writing.done():
                await asyncio.wait([self._writing])
            self._writing.result()

    def _on_timer(self) -> None:
        self._timer = None
        if self._writing and not self._writing.done():
            self._timer = self._loop.call_later(_LINGER, self._on_timer)
        elif not (self._writing and self._writing.exception()):
            self._submit()

    def _submit(self) -> None:
        if self._batch:
            batch, self._batch, self._submitted = self._batch, [], self.held
            self._writing = self._loop.run_in_executor(None, self._write, batch, self.held)

    def _write(self, batch: list[bytes | memoryview], end: int) -> None:
        if self._size is None:
            # Nothing else ends an endless reply, and the agent's journal needs room too.
            disk = shutil.disk_usage(self._folder)
            needed = end - self._partial.size + min(_RESERVE, disk.total // 20)
            if needed > disk.free:
                raise no_space(self._folder, needed)
        self._partial.append(batch, last=end == self._size)
        batch.clear()
