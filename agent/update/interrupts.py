"""How the outside gets a word in while the agent is busy."""

import asyncio
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from agent.config.callbacks import MAX_HOLD
from agent.domain.errors import WaitError
from agent.domain.policy import Hold
from agent.host.tasks import race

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
        self.awaiting_safety = 0  # how many wait for that. A stream gives way to them
        self._hold = "", 0.0, 0.0  # why, since when and until when, in monotonic time

    def stop(self) -> None:
        self.stopping.set()
        self.nudged.set()

    def check_stop(self) -> None:
        if self.stopping.is_set():
            raise WaitError(_STOPPED)

    def hold_installs(self, reason: str, seconds: float) -> None:
        """Begin no installation for so long. An unbroken series of calls lasts MAX_HOLD at most."""
        now, (_, since, until) = time.monotonic(), self._hold
        self._hold = reason, since if now < until else now, now + min(seconds, MAX_HOLD)

    def release_installs(self) -> None:
        self._hold = "", 0, 0

    def install_hold(self) -> Hold | None:
        reason, since, until = self._hold
        left = min(until, since + MAX_HOLD) - time.monotonic()
        return Hold(reason, left) if left > 0 else None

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
            self.awaiting_safety += 1
            try:
                while not self.safe.is_set():
                    await self.safe.wait()
            finally:
                self.awaiting_safety -= 1

        task = await race(work, safe_point())
        if task.cancelled():
            raise WaitError(_STOPPED)
        return task.result()
