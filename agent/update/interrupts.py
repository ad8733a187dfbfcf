"""How the outside gets a word in while the agent is busy."""

import asyncio
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from agent.domain.errors import WaitError

T = TypeVar("T")
_STOPPED = "stopped; the next start carries on from here"


class Interrupts:
    def __init__(self) -> None:
        self.stopping = asyncio.Event()
        # Something that the agent may be waiting on has changed: look again.
        self.nudged = asyncio.Event()
        # No module is being changed, so work may be canceled wherever it is.
        self.safe = asyncio.Event()
        self.safe.set()

    def stop(self) -> None:
        self.stopping.set()
        self.nudged.set()

    def check_stop(self) -> None:
        if self.stopping.is_set():
            raise WaitError(_STOPPED)

    @contextmanager
    def changing_modules(self) -> Iterator[None]:
        self.safe.clear()
        try:
            yield
        finally:
            self.safe.set()

    async def until_safely(self, event: asyncio.Event, work: Coroutine[Any, Any, T]) -> T:
        """Do `work`; but once `event` is set, cancel it at a safe point and raise WaitError."""

        async def safe_point() -> None:
            await event.wait()
            while not self.safe.is_set():
                await self.safe.wait()

        task = await _race(work, safe_point())
        if task.cancelled():
            raise WaitError(_STOPPED)
        return task.result()


async def unless(event: asyncio.Event, work: Coroutine[Any, Any, object]) -> bool:
    """Do `work`, but cancel it when `event` is set. True if it ran to its end."""
    task = await _race(work, event.wait())
    if not task.cancelled():
        task.result()
    return not task.cancelled()


async def _race(
    work: Coroutine[Any, Any, T], rival: Coroutine[Any, Any, object]
) -> asyncio.Task[T]:
    task = asyncio.create_task(work)
    tasks = [task, asyncio.create_task(rival)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for loser in tasks:
            loser.cancel()
        await asyncio.wait(tasks)
    return task
