"""Keeps the open update in the journal, together with what others are told about it."""

import asyncio
from collections.abc import Awaitable, Sequence
from typing import Any, Protocol

from agent.domain.memory import Result, newly_installed
from agent.domain.outcome import describe_outcome
from agent.domain.steps import Step
from agent.domain.system import System
from agent.domain.update import Phase, Progress, Update
from agent.host.clock import time_after
from agent.host.logs import log
from agent.store.journal import Journal
from agent.store.outbox import Message
from agent.update.activity import Activity


class Announcer(Protocol):
    def announce(self, update: Update, before: Progress | None) -> Sequence[Message]:
        """What to queue now that the update has moved on from `before`, or has just appeared.

        Called when the phase, `downloaded` or `waiting_for` changes, and when the update ends.
        """

    def abandon(self, update: Update, before: Progress | None) -> Sequence[Message]:
        """What to queue for an update that ends although its offer still stands."""

    def wake(self) -> None:
        """The messages are in the outbox."""


class Recorder:
    """Everyone shares its one Update object, so that an operator's cancel is seen at once."""

    def __init__(
        self, journal: Journal, announcers: Sequence[Announcer], activity: Activity
    ) -> None:
        self._journal = journal
        self._announcers = announcers
        self._activity = activity
        self._loading = asyncio.Lock()
        self._update: Update | None = None
        self._saved: Progress | None = None
        self._saved_steps: tuple[Step, ...] = ()

    async def current(self) -> Update | None:
        async with self._loading:
            if self._update is None:
                self._hold(await self._journal.load())
            return self._update

    def forget(self) -> None:
        """After an error: what is in memory may be ahead of the disk."""
        self._update = None

    async def open(self, update: Update) -> None:
        async with self._loading:
            await self._write(self._journal.open(update, self._announce(update, None)))
            self._hold(update)

    async def save(self, update: Update, **changes: Any) -> None:
        update.amend(**changes)
        now, before = update.progress, self._saved
        steps = None if update.steps is self._saved_steps else update.steps
        if before is None or (now == before and steps is None):
            return
        self._saved, self._saved_steps = now, update.steps
        moved = _stage(now) != _stage(before)
        messages = self._announce(update, before) if moved else []
        await self._write(self._journal.save(now, steps, messages), wake=moved)
        if now.phase is not before.phase:
            log.info(now.phase.replace("_", " "), recipe=update.plan.recipe.name, phase=now.phase)
            self._activity.enter(now.phase)

    async def close(
        self,
        update: Update,
        result: Result | None,
        system: System | None = None,
        *,
        announce: bool = True,
    ) -> dict[str, Any]:
        """Store the end of an update, which need not have been opened, with its final report."""
        entry = describe_outcome(update, time_after())
        before = self._saved if update is self._update else None
        tellers = [a.announce if announce else a.abandon for a in self._announcers]
        messages = [message for tell in tellers for message in tell(update, before)]
        # A save that comes after this one must not bring the update back.
        self._saved = None
        await self._write(
            self._journal.close(
                entry,
                newly_installed(update),
                lambda memory: memory.with_outcome(update, result, system),
                messages,
            )
        )
        self._hold(None)
        say = log.info if update.phase in (Phase.SUCCEEDED, Phase.DOWNLOADED) else log.error
        say(f"update {update.phase}", recipe=entry["name"], detail="; ".join(entry["messages"][:3]))
        return entry

    def _hold(self, update: Update | None) -> None:
        self._update = update
        self._saved = update.progress if update else None
        self._saved_steps = update.steps if update else ()
        self._activity.enter(update.phase if update else "idle")

    def _announce(self, update: Update, before: Progress | None) -> list[Message]:
        return [message for a in self._announcers for message in a.announce(update, before)]

    async def _write(self, writing: Awaitable[None], *, wake: bool = True) -> None:
        try:
            await writing
        except BaseException:
            self.forget()
            raise
        for announcer in self._announcers if wake else ():
            announcer.wake()


def _stage(progress: Progress) -> object:
    return progress.phase, progress.downloaded, progress.waiting_for
