"""Drives an update from its first side effect to its end. Needs no network.

Intent is durable before each step. The same write carries the result of the step before it.
"""

import asyncio
import errno
import os

from agent.domain import transaction as rules
from agent.domain.errors import (
    AgentError,
    Cause,
    NoSpaceError,
    StepError,
    TryLaterError,
    UpdateError,
    WaitError,
)
from agent.domain.handler import Effect
from agent.domain.steps import Action, Step, describe_step
from agent.domain.transaction import Boot, Move
from agent.domain.update import Failure, Update
from agent.host.logs import log
from agent.host.space import is_disk_full
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts, unless
from agent.update.performer import Performer
from agent.update.reboot import Rebooter
from agent.update.recorder import Recorder

# They change nothing and may take long, so a stop or a cancel need not wait for them.
_INTERRUPTIBLE = (Action.HEALTH, Action.CHECK_TARGETS, Action.CHECK_RESTORED)
_TOLD = (Action.INSTALL, Action.ROLLBACK, Action.HEALTH, Action.PRE_SCRIPT, Action.POST_SCRIPT)
REPEAT_PAUSE = 0.5


class Transaction:
    def __init__(
        self,
        update: Update,
        recorder: Recorder,
        performer: Performer,
        rebooter: Rebooter,
        interrupts: Interrupts,
        activity: Activity,
    ) -> None:
        self._update = update
        self._recorder = recorder
        self._performer = performer
        self._rebooter = rebooter
        self._interrupts = interrupts
        self._activity = activity

    async def run(self) -> None:
        """Leaves the update in its final phase, for the caller to close.

        Raises WaitError for a reboot or a stop, and TryLaterError if the journal cannot be written.
        """
        update = self._update
        boot = await self._find_bearings()
        await self._check_trials(boot)
        while (move := rules.next_move(update, boot)) is not Move.CLOSE:
            if isinstance(move, Step):
                await self._take(move, boot)
            elif isinstance(move, Failure):
                await self._fail(boot, move)
            elif move is Move.RECHECK:
                rules.recheck(update, boot)
            else:
                rules.advance(update, boot)
        update.amend(phase=rules.final_phase(update))

    async def _find_bearings(self) -> Boot:
        update = self._update
        boot_id = await self._rebooter.boot_id()
        progress = update.progress
        asked = progress.tries and update.steps[progress.cursor].action is Action.REBOOT
        if asked and (not progress.cancel or progress.failure):
            self._rebooter.check_pending(boot_id)
        if update.progress.tries:
            try:
                await self._performer.end_strays()
            except StepError as error:
                raise TryLaterError(str(error)) from None
        on_new_slot: bool | None = False
        if update.plan.slot is not None and rules.slot_is_known(update):
            on_new_slot = await self._performer.runs_new_slot(update.plan.slot)
        return Boot(boot_id, on_new_slot, self._rebooter.automatic)

    async def _check_trials(self, boot: Boot) -> None:
        """A module on trial goes back with a power cut; `commit` would then confirm the old."""
        update = self._update
        if fallen := await self._performer.find_fallen_back(rules.exposed_trials(update, boot)):
            name, version = next(iter(fallen.items()))
            message = f"{name} fell back to version {version} before its commit"
            log.error(message)
            rules.lose_trials(update, fallen, Failure(Cause.FALLBACK, message))
            await self._recorder.save(update)

    async def _take(self, step: Step, boot: Boot) -> None:
        update = self._update
        if self._interrupts.stopping.is_set():
            await self._recorder.save(update)
            self._interrupts.check_stop()
        try:
            await self._performer.stage(step)
        except (AgentError, OSError) as error:
            await self._fail(boot, self._failure(step, error))
            return
        self._interrupts.nudged.clear()
        if rules.next_move(update, boot) != step:  # canceled meanwhile
            return
        rules.begin(update, boot)
        await self._recorder.save(update)
        name = describe_step(update.plan, step)
        self._activity.begin_step(name, update.progress.cursor + 1, len(update.steps))
        again = update.progress.tries if update.progress.tries > 1 else None
        (log.info if again or step.action in _TOLD else log.debug)(name, attempt=again)
        if step.action is Action.REBOOT:
            raise await self._rebooter.reboot(boot.id)
        await self._perform(step, boot)

    async def _perform(self, step: Step, boot: Boot) -> None:
        update, effect = self._update, Effect.DONE
        try:
            if step.action not in _INTERRUPTIBLE:
                effect = await self._performer.perform(step)
            elif self._interrupts.stopping.is_set() or not await unless(
                self._interrupts.nudged, self._performer.perform(step)
            ):
                update.amend(tries=update.progress.tries - 1)
                return
        except WaitError:
            raise  # the handler has left its work to others, and `resume` will ask how it went
        except Exception as error:  # even a bug in a handler must end in a rollback
            if not isinstance(error, AgentError | OSError):
                log.exception("unexpected error in a step")
            failure = self._failure(step, error)
            if rules.may_repeat(update):
                log.warning("trying a step again", reason=failure.message)
                await asyncio.sleep(REPEAT_PAUSE)
            else:
                await self._fail(boot, failure)
        else:
            rules.advance(update, boot, effect)

    async def _fail(self, boot: Boot, failure: Failure) -> None:
        log.error(failure.message)
        rules.fail(self._update, boot, failure)
        await self._recorder.save(self._update)

    def _failure(self, step: Step, error: Exception) -> Failure:
        cause = error.cause if isinstance(error, UpdateError) else rules.CAUSES[step.action]
        said_full = os.strerror(errno.ENOSPC) in str(error)
        if isinstance(error, NoSpaceError) or is_disk_full(error) or said_full:
            cause = Cause.SPACE
        return Failure(cause, f"{describe_step(self._update.plan, step)} failed: {error}")
