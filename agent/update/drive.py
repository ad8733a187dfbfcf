"""The loop that obeys `next_move`, in one run of the agent.

Intent is durable before each step, and the same write carries the results of those that have
ended. Each step runs as a task, but only the loop moves the update on and writes the journal.
"""

import asyncio
import errno
import os
from dataclasses import dataclass, field
from itertools import count

from agent.domain import flights, patience
from agent.domain import transaction as rules
from agent.domain.errors import (
    AgentError,
    Cause,
    DefiniteError,
    NoSpaceError,
    RebootFirstError,
    StepError,
    UpdateError,
    WaitError,
)
from agent.domain.handler import Effect
from agent.domain.patience import Retry
from agent.domain.steps import CHECKS, Action, Step, describe_step
from agent.domain.transaction import Boot, Move
from agent.domain.update import Failure, Phase, Update
from agent.host.logs import log
from agent.host.space import is_disk_full
from agent.host.tasks import unless
from agent.update.interrupts import Interrupts
from agent.update.reboot import Rebooter, RebootHeldError
from agent.update.recorder import Recorder
from agent.update.step_log import logged_step, masked
from agent.update.steps import Flight, StepRunner
from agent.update.stream import Streamer

_LOGGED = (Action.INSTALL, Action.ROLLBACK, Action.HEALTH, Action.PRE_SCRIPT, Action.POST_SCRIPT)

# A WaitError leaves the step in flight, and ends this run of the agent.
_Result = Effect | Retry | Failure | WaitError


@dataclass
class Drive:
    update: Update
    boot: Boot
    runner: StepRunner
    recorder: Recorder
    rebooter: Rebooter
    interrupts: Interrupts
    streamer: Streamer
    _running: dict[int, tuple[Flight, asyncio.Task[_Result]]] = field(default_factory=dict)
    # Ends checks and pauses. A step that changes a module is never cut short.
    _halt: asyncio.Event = field(default_factory=asyncio.Event)
    _leaving: tuple[int, WaitError] | None = None  # the first step to ask for that, and why
    _nudge: asyncio.Task[object] | None = None  # serves many waits, since steps may be instant

    async def to_the_end(self, *, resumed: bool) -> None:
        """Raises WaitError for a reboot or a stop, and TryLaterError if the journal fails."""
        try:
            while await self._move(resumed=resumed):
                pass
        except Exception:
            # A journal that cannot be written is no reason to tear a flash.
            self._halt.set()
            await self._all_ended()
            raise
        finally:
            if self._nudge:
                self._nudge.cancel()
            for _, task in self._running.values():
                task.cancel()
            await self._all_ended()

    async def _move(self, *, resumed: bool) -> bool:
        """Make one move. False if none is left."""
        await self._collect()
        update, boot, running = self.update, self.boot, self._running
        at, move = flights.next_position(update, running), rules.next_move(update, boot, running)
        if move is Move.WAIT or (running and self._must_leave):
            await self._wait()
        elif self._leaving or (isinstance(move, Step) and self._must_leave):
            await self._leave()
        elif (
            isinstance(move, Step) and self.runner.is_empty(move) and rules.checks_are_over(update)
        ):
            rules.advance(update, boot, at)
            await asyncio.sleep(0)  # there may be thousands
        elif isinstance(move, Step):
            await self.streamer.require_leave(update, boot)
            if resumed:
                await unless(self.interrupts.stopping, self.runner.await_modules(at))
            await self._start(at, move)
        elif isinstance(move, Failure):
            await self._fail(at, move)
        elif move is Move.RECHECK:
            rules.recheck(update, boot)
        elif move is Move.SKIP:
            rules.advance(update, boot, at)
        return move is not Move.CLOSE

    @property
    def _must_leave(self) -> bool:
        return self._leaving is not None or self.interrupts.stopping.is_set()

    async def _start(self, at: int, step: Step) -> None:
        update, steps = self.update, self.update.steps
        taken = {flight.lane for flight, _ in self._running.values()}
        lane = next(number for number in count() if number not in taken)
        failure = await self._stage(step, lane)
        # That took time, in which another step may have failed, or a cancel may have come.
        await self._collect()
        if self._must_leave or update.steps is not steps:
            return
        if rules.next_move(update, self.boot, self._running) != step:
            return
        if failure:
            await self._fail(at, failure)
            return
        rules.begin(update, self.boot, at)
        await self.recorder.save(update)
        tries = flights.tries_at(update.progress, at)
        say = log.info if tries > 1 or step.action in _LOGGED else log.debug
        say(describe_step(update.plan, step), attempt=tries if tries > 1 else None)
        self._show([*self._running, at])
        if step.action is Action.REBOOT:
            raise await self._reboot(at)
        if not self._running:
            self._halt.clear()
        flight = Flight(at, step, lane, self.runner.new_verifier())
        self._running[at] = flight, asyncio.create_task(self._fly(flight))

    async def _stage(self, step: Step, lane: int) -> Failure | None:
        update = self.update
        try:
            await self.runner.stage(step, lane)
            if step.action is Action.REBOOT and update.phase is Phase.INSTALLING:
                await self.runner.new_verifier().check_configuration()  # going back is cheapest now
                update.amend(blameless=update.progress.blameless or rules.installs_are_over(update))
        except (AgentError, OSError) as error:
            return _failure(update, step, error)
        return None

    async def _wait(self) -> None:
        """Until a step ends, or there is news from outside."""
        await self.recorder.save(self.update)
        tasks: list[asyncio.Task[object]] = [task for _, task in self._running.values()]
        if self._must_leave or rules.why_halted(self.update):
            self._halt.set()
        else:
            self.interrupts.nudged.clear()
            if self._nudge is None or self._nudge.done():
                self._nudge = asyncio.create_task(self.interrupts.nudged.wait())
            tasks.append(self._nudge)
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

    async def _collect(self) -> None:
        """Record what came of the steps that have ended."""
        while ended := [at for at, (_, task) in self._running.items() if task.done()]:
            at = ended[0]
            match self._running.pop(at)[1].result():
                case Effect() as effect:
                    rules.advance(self.update, self.boot, at, effect)
                case Failure() as failure:
                    await self._fail(at, failure)
                case Retry():
                    rules.prepare_retry(self.update, at)
                case WaitError() as reason:
                    self._leaving = self._leaving or (at, reason)
            if self._running:
                self._show([*self._running])

    async def _leave(self) -> None:
        """With no step running. Always raises."""
        await self.recorder.save(self.update)
        if self._leaving:
            at, reason = self._leaving
            if isinstance(reason, RebootFirstError):
                log.warning(str(reason))
                reason = await self._reboot(at)
            raise reason
        self.interrupts.check_stop()

    async def _reboot(self, at: int) -> WaitError:
        update, own_step = self.update, self.update.steps[at].action is Action.REBOOT
        with logged_step("reboot") as logged:
            wait = await self.rebooter.reboot(self.boot.id)
            logged.result = "not yet" if isinstance(wait, RebootHeldError) else "waiting"
        if isinstance(wait, RebootHeldError) or not (self.boot.automatic or own_step):
            # Nothing was asked of the system, so this was no try.
            rules.prepare_retry(update, at)
            await self.recorder.save(update, reboots=update.progress.reboots - own_step)
        return wait

    async def _fail(self, at: int, failure: Failure) -> None:
        if failure is not self.update.progress.failing:
            log.error(failure.message)
        # A step that has asked to leave is still in flight, and is dealt with after the restart.
        others = [*self._running, *(self._leaving[:1] if self._leaving else ())]
        rules.fail(self.update, self.boot, at, failure, others)
        await self.recorder.save(self.update)

    def _show(self, positions: list[int]) -> None:
        plan, steps = self.update.plan, self.update.steps
        *others, latest = (describe_step(plan, steps[at]) for at in positions)
        self.recorder.activity.begin_step(latest, positions[-1] + 1, len(steps), others)

    async def _all_ended(self) -> None:
        await asyncio.gather(*(task for _, task in self._running.values()), return_exceptions=True)

    async def _fly(self, flight: Flight) -> _Result:
        """Try a step for as long as the rules say "not yet". Only a halt makes that the result."""
        while isinstance(result := await self._try(flight), Retry):
            await unless(self._halt, asyncio.sleep(result.pause))
            if self._halted:
                break
            # The try before may have used up its files.
            if failure := await self._stage(flight.step, flight.lane):
                return failure
        return result

    @property
    def _halted(self) -> bool:
        return self._halt.is_set() or self._must_leave or bool(rules.why_halted(self.update))

    async def _try(self, flight: Flight) -> _Result:
        step = flight.step
        try:
            if step.action not in CHECKS:
                return await self._run(flight)
            # A check changes nothing and may take long, so a stop or a cancel need not wait.
            return await unless(self._halt, self._run(flight)) or Retry(0)
        except WaitError as reason:
            return reason  # the handler has left its work to others, and `resume` will ask
        except Exception as error:  # even a bug in a handler must end in a rollback
            if not isinstance(error, AgentError | OSError):
                log.exception("unexpected error in a step")
            return self._after_error(flight, error)

    async def _run(self, flight: Flight) -> Effect | Retry:
        with logged_step(describe_step(self.update.plan, flight.step)) as logged:
            if isinstance(result := await self.runner.run(flight), Retry):
                logged.result = "not yet"
            return result

    def _after_error(self, flight: Flight, error: Exception) -> _Result:
        step = flight.step
        failure = _failure(self.update, step, error)
        try:
            self.interrupts.check_stop()
        except WaitError as stopped:
            # A system that is going down refuses much. The next start repeats the step.
            log.warning("a step failed while the agent was stopping", reason=failure.message)
            return stopped
        if isinstance(error, DefiniteError) or not isinstance(error, StepError | OSError):
            return failure
        flight.failures += 1
        waited = flight.verifier.waited
        retry = patience.retry_after_failure(self.update, step, waited, flight.failures)
        if retry:
            # A service that is still starting is no cause for a warning.
            first = log.info if step.action is Action.VERIFY else log.warning
            say = first if flight.failures == 1 and step.action not in CHECKS else log.debug
            say("trying a step again", reason=failure.message)
        return retry or failure


def _failure(update: Update, step: Step, error: Exception) -> Failure:
    cause = error.cause if isinstance(error, UpdateError) else rules.CAUSES[step.action]
    said_full = os.strerror(errno.ENOSPC) in str(error)
    if isinstance(error, NoSpaceError) or is_disk_full(error) or said_full:
        cause = Cause.SPACE
    if cause is Cause.HEALTH and isinstance(error, UpdateError):  # the agent's own checks
        return Failure(cause, str(error))
    return Failure(cause, f"{describe_step(update.plan, step)} failed: {masked(str(error))}")
