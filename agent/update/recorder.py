"""Keeps the open update in the journal, together with what others are told about it."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol
from uuid import uuid4

from agent.domain.backend import Source
from agent.domain.decide import Decision, Situation, is_news
from agent.domain.errors import Cause, TryLaterError
from agent.domain.flights import as_stored
from agent.domain.installed import newly_installed
from agent.domain.memory import Result
from agent.domain.outcome import Entry, describe_outcome
from agent.domain.plan import Plan
from agent.domain.recipe import Recipe
from agent.domain.steps import Step, forward_steps
from agent.domain.system import System
from agent.domain.text import printable
from agent.domain.transaction import must_outlast_power_cut
from agent.domain.update import UNTOUCHED, Failure, Phase, Progress, Update
from agent.host.clock import time_after
from agent.host.logs import log
from agent.store.database import DamagedStateError
from agent.store.journal import Journal
from agent.store.outbox import Message
from agent.update.activity import Activity

_VERDICTS = {Phase.SUCCEEDED: Result.SUCCEEDED, Phase.DOWNLOADED: Result.DOWNLOADED}


class Announcer(Protocol):
    def announce(self, update: Update, before: Progress | None, report: bool) -> Sequence[Message]:
        """What to queue now that the update has moved on from `before`, or has just appeared.

        Called when the phase, `downloaded` or `waiting_for` changes, and when the update ends.
        Without `report` it ends although its offer still stands, so the server must not hear.
        """

    def wake(self) -> None:
        """The messages are in the outbox."""


class Recorder:
    """Everyone shares its one Update object, so that an operator's cancel is seen at once."""

    def __init__(
        self,
        journal: Journal,
        announcers: Sequence[Announcer],
        activity: Activity,
        source_named: Callable[[str], Source],
    ) -> None:
        self.activity, self.source_named = activity, source_named
        self.ended: Entry | None = None  # the latest update to end, and be reported, in this round
        self._journal, self._announcers = journal, announcers
        self._loading = asyncio.Lock()
        self._update: Update | None = None
        self._saved: Progress | None = None
        self._saved_steps: tuple[Step, ...] = ()

    async def current(self) -> Update | None:
        async with self._loading:
            if self._update is None:
                self._hold(await self._journal.load())
            return self._update

    async def untouched(self) -> Update | None:
        update = await self.current()
        return update if update and update.phase in UNTOUCHED else None

    def forget(self) -> None:
        """After an error: what is in memory may be ahead of the disk."""
        self._update = None

    async def note(self, decision: Decision) -> None:
        """For the log and `status`. Said and written only when it changes, to spare the flash."""
        if not (reason := printable(decision.reason)):
            return
        if is_news(reason, self.activity.decision):
            log.info(reason)
        try:
            await self._journal.remember(
                lambda m: replace(m, decision=reason) if is_news(reason, m.decision) else m
            )
        except TryLaterError as error:  # a full disk is no reason not to act
            if isinstance(error, DamagedStateError):
                raise
        self.activity.decision = reason
        self.activity.changed()

    async def open(self, update: Update) -> None:
        async with self._loading:
            messages = [] if update.progress.repair else self._announce(update, None)
            await self._write(self._journal.open(update, messages))
            self._hold(update)

    async def save(self, update: Update, **changes: Any) -> None:
        update.amend(**changes)
        now, before = update.progress, self._saved
        steps = None if update.steps is self._saved_steps else update.steps
        if before is None or (steps is None and (now is before or now == before)):
            return
        self._saved, self._saved_steps = now, update.steps
        moved = _stage(now) != _stage(before)
        messages = self._announce(update, before) if moved else []
        synced = steps is not None or must_outlast_power_cut(before, now)
        saving = self._journal.save(as_stored(update), steps, messages, synced)
        await self._write(saving, wake=moved)
        if now.phase is not before.phase:
            log.info(now.phase.replace("_", " "), recipe=update.plan.recipe.name, phase=now.phase)
            self.activity.enter(now.phase)

    async def end(self, update: Update, decision: Decision) -> None:
        """Close an update that has touched nothing, as refused, failed or canceled."""
        failure = decision.failure or Failure(Cause.CANCELED, decision.reason)
        phase = Phase.CANCELED if failure.cause is Cause.CANCELED else Phase.FAILED
        update.amend(phase=phase, failure=failure)
        await self._close(update, decision.verdict, None, decision.report)

    async def close(self, update: Update, phase: Phase, system: System | None = None) -> None:
        """Close an update that has run its course."""
        update.amend(phase=phase)
        await self._close(update, _VERDICTS.get(phase, Result.FAILED), system, report=True)

    async def _close(
        self, update: Update, result: Result | None, system: System | None, report: bool
    ) -> None:
        """Store the end of an update, which need not have been opened, with its final report."""
        entry = describe_outcome(update, time_after())
        news = not (update.progress.repair and update.phase is Phase.INCONSISTENT)
        before = self._saved if update is self._update else None
        messages = self._announce(update, before, report) if news else []
        verdict = result if self.source_named(update.source).repeats_offer else None
        # A save that comes after this one must not bring the update back.
        self._saved = None
        await self._write(
            self._journal.close(
                entry if news else None,
                lambda records: newly_installed(update, records),
                lambda memory: memory.with_outcome(update, verdict, system),
                messages,
            )
        )
        self.ended = entry if report and news else self.ended
        self._hold(None)
        say = log.info if update.phase in _VERDICTS else log.error
        say(f"update {update.phase}", recipe=entry["name"], detail="; ".join(entry["messages"][:3]))

    def _hold(self, update: Update | None) -> None:
        self._update = update
        self._saved = update.progress if update else None
        self._saved_steps = update.steps if update else ()
        self.activity.enter(update.phase if update else "idle")

    def _announce(
        self, update: Update, before: Progress | None, report: bool = True
    ) -> list[Message]:
        return [message for a in self._announcers for message in a.announce(update, before, report)]

    async def _write(self, writing: Awaitable[None], *, wake: bool = True) -> None:
        try:
            await writing
        except BaseException:
            self.forget()
            raise
        for announcer in self._announcers if wake else ():
            announcer.wake()


def new_update(situation: Situation) -> Update:
    """A refused offer has no plan, and maybe no recipe, but its history and report need both."""
    offer, recipe, plan = situation.offer, situation.recipe, situation.plan
    assert offer
    if not isinstance(recipe, Recipe):
        recipe = Recipe(offer.recipe_id, offer.recipe_id, "", "")
    if not isinstance(plan, Plan):
        plan = Plan(recipe, situation.system.gateway)
    steps, progress = forward_steps(plan), Progress(approved=situation.approved)
    return Update(str(uuid4()), situation.source.name, offer, plan, time_after(), steps, progress)


def _stage(progress: Progress) -> object:
    return progress.phase, progress.downloaded, progress.waiting_for
