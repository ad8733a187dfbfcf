"""Work that a client asked for. It belongs to the daemon, and goes on if the client leaves."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from agent.control.controlled import Controlled, Job, read
from agent.domain.errors import AgentError, TryLaterError
from agent.domain.outcome import Entry
from agent.host.logs import log
from agent.store.reading import read_latest

T = TypeVar("T")
Outcome = tuple[Entry | None, str | None]  # the update that ended, and the last decision
MAX_WAITING = 16


class Jobs:
    def __init__(self, daemon: Controlled) -> None:
        self._daemon = daemon
        self._tasks: set[asyncio.Task[Any]] = set()
        self._waiting = 0

    async def detached(self, work: Coroutine[Any, Any, T]) -> T:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        await asyncio.wait([task])  # unlike `await task`, passes no cancellation on
        return task.result()

    async def check(self) -> Outcome:
        """An update that ends while this waits for its turn counts as its outcome."""

        async def work() -> Outcome:
            before = await self._latest()
            entry, decision = await self._round(lambda agent: agent.check())
            latest = await self._latest()
            return entry or (latest if latest != before else None), decision

        return await self._queued(work)

    async def urgently(self, job: Job) -> Outcome:
        """Does not wait for a round that may be stuck on a dead server."""
        return await self._queued(lambda: self._round(job, urgent=True))

    async def finish(self) -> None:
        """The daemon has told its jobs to stop; wait until they have."""
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _queued(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        if self._waiting >= MAX_WAITING:
            raise TryLaterError(f"{MAX_WAITING} requests already wait for the agent; try later")

        async def counted() -> T:
            try:
                return await work()
            finally:
                self._waiting -= 1

        self._waiting += 1
        return await self.detached(counted())

    async def _round(self, job: Job, *, urgent: bool = False) -> Outcome:
        try:
            return await self._daemon.work(job, urgent=urgent), self._daemon.activity.decision
        except AgentError as error:
            log.info("a client's request did not finish", reason=str(error))
            raise
        except Exception as error:
            log.exception("unexpected error")
            raise TryLaterError(f"unexpected error: {error!r}; see the daemon's log") from None
        finally:
            # The daemon's own round then delivers what is queued, and sets its timer anew.
            self._daemon.interrupts.nudged.set()

    async def _latest(self) -> Entry | None:
        try:
            return await read(self._daemon, read_latest)
        except TryLaterError:
            return None  # a damaged database is for the round to deal with

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()  # its client may have left
