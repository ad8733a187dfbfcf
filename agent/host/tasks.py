"""Work beside other work. No task outlives the code that started it."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """On leaving, cancels `work` and waits for it to end. Its outcome stays in the task."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


async def race(work: Coroutine[Any, Any, T], rival: Coroutine[Any, Any, object]) -> asyncio.Task[T]:
    """The ended task of `work`, which is canceled if `rival` ends first."""
    async with in_background(rival) as other, in_background(work) as task:
        await asyncio.wait([task, other], return_when=asyncio.FIRST_COMPLETED)
    return task


async def unless(event: asyncio.Event, work: Coroutine[Any, Any, T]) -> T | None:
    """The result of `work`, or None if it is canceled because `event` is set."""
    task = await race(work, event.wait())
    return None if task.cancelled() else task.result()
