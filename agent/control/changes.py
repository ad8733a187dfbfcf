"""Following the daemon without ever holding it up."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agent.update.activity import Activity


class Changes:
    """One flag, however much has happened: a slow follower skips ahead and queues nothing."""

    def __init__(self) -> None:
        self._flag = asyncio.Event()

    def note(self) -> None:
        self._flag.set()

    async def next(self, *, pause: float, patience: float | None = None) -> None:
        """Returns after `pause`, once something has changed or `patience` has run out."""
        await asyncio.sleep(pause)
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await self._flag.wait()
        self._flag.clear()


@contextmanager
def following(activity: Activity) -> Iterator[Changes]:
    changes = Changes()
    activity.watchers.append(changes.note)
    try:
        yield changes
    finally:
        activity.watchers.remove(changes.note)
