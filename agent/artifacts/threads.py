"""Disk work off the event loop, which never outlives the task that asked for it."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")


async def to_the_end(work: Awaitable[T], on_cancel: Callable[[], None] = lambda: None) -> T:
    """Await `work`. A cancellation is held back until it has ended."""
    future = asyncio.ensure_future(work)
    cancellation: asyncio.CancelledError | None = None
    while not future.done():
        try:
            await asyncio.wait([future])
        except asyncio.CancelledError as error:
            cancellation = error
            on_cancel()
    if cancellation:
        if not future.cancelled():
            future.exception()  # the cancellation takes its place
        raise cancellation
    return future.result()


async def in_thread(work: Callable[[], T]) -> T:
    return await to_the_end(asyncio.get_running_loop().run_in_executor(None, work))


async def stoppable(work: Callable[[threading.Event], T]) -> T:
    """For long work, which returns early (with any result) once the event is set."""
    stop = threading.Event()
    return await to_the_end(asyncio.get_running_loop().run_in_executor(None, work, stop), stop.set)
