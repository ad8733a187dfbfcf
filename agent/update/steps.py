"""Carries out single steps. Which step comes when is decided in agent.domain.transaction."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from agent.domain import flights, patience
from agent.domain.errors import AgentError, DefiniteError, NoVersionError, StepError, TryLaterError
from agent.domain.handler import Effect, Handler, Job
from agent.domain.patience import Retry
from agent.domain.recipe import Image
from agent.domain.steps import ARM, SCRIPTS, Action, Step, indexes_of
from agent.domain.transaction import add_note
from agent.domain.update import Update
from agent.host.commands import sync_everything
from agent.host.logs import log
from agent.host.process import STEP_VARIABLE, check_line_ends, kill_leftovers, run
from agent.update.inventory import Inventory
from agent.update.storage import why_unmounted
from agent.update.stream import Streamer
from agent.update.verify import Surroundings, Verifier
from agent.update.workspace import Workspace


@dataclass
class Flight:
    """A step, from its first try in this process to its end."""

    at: int  # its position in the update's list
    step: Step
    lane: int  # no two running steps have the same
    verifier: Verifier
    failures: int = 0


class StepRunner:
    def __init__(
        self,
        update: Update,
        workspace: Workspace,
        inventory: Inventory,
        surroundings: Surroundings,
        stopping: asyncio.Event,
        streamer: Streamer,
    ) -> None:
        self._streamer = streamer
        self._update, self._plan, self._surroundings = update, update.plan, surroundings
        self._workspace, self._inventory, self._stopping = workspace, inventory, stopping
        self._handlers = [inventory.make_handler(change.module) for change in update.plan.changes]
        self._started = time.monotonic()
        self._awake: set[int] = set()
        self._awaited: set[Step] = set()

    def new_verifier(self) -> Verifier:
        return Verifier(self._update, self._inventory, self._surroundings)

    async def kill_leftovers(self) -> None:
        try:
            for at in flights.in_flight(self._update.progress):
                await asyncio.to_thread(kill_leftovers, self._marker(at))
        except StepError as error:
            raise TryLaterError(str(error)) from None

    async def runs_new_slot(self, slot: int) -> bool | None:
        """The slot's tool may come up later than the agent."""
        while True:
            try:
                return await self._handlers[slot].runs_new_slot(
                    self._job(slot, self._update.progress.cursor)
                )
            except (StepError, OSError) as error:
                retry = self._wait_since_start([slot])
                if not retry or isinstance(error, DefiniteError) or self._stopping.is_set():
                    log.error("cannot tell which slot is running", reason=str(error))
                    return None
            await asyncio.sleep(retry.pause)

    async def await_modules(self, at: int) -> None:
        """After a restart, buses and partitions come late. A module that stays away is tried."""
        step = self._update.steps[at]
        if step in self._awaited or step.action in (*SCRIPTS, Action.CLEANUP):
            return
        # All of a batch at its start, since later there is no lane free for a probe.
        batch = flights.batch_from(self._update, at)
        late = unseen = [n for n in indexes_of(batch, step.action) if n not in self._awake]
        while late and (late := await self._silent(late)):
            if not (retry := self._wait_since_start(late)):
                break
            await asyncio.sleep(retry.pause)
        self._awake.update(unseen)
        self._awaited.update(batch)

    async def _silent(self, indexes: list[int]) -> list[int]:
        changes = [self._plan.changes[index] for index in indexes]
        if await asyncio.to_thread(why_unmounted, changes):
            return indexes
        answers = await self._inventory.probe_planned([change.module for change in changes])
        return [
            n
            for n in indexes
            if isinstance(answer := answers[self._plan.module(n).id], StepError)
            and not isinstance(answer, NoVersionError)
        ]

    def _wait_since_start(self, indexes: list[int]) -> Retry | None:
        return patience.wait_for(map(self._plan.module, indexes), time.monotonic() - self._started)

    def is_empty(self, step: Step) -> bool:
        if step.index is None or step.action not in (Action.COMMIT, Action.CLEANUP):
            return False
        name: Literal["commit", "cleanup"] = "commit" if step.action is Action.COMMIT else "cleanup"
        return not self._handlers[step.index].has_work_in(name)

    async def stage(self, step: Step, lane: int) -> None:
        """Lay out the files that a step needs. Touches no module."""
        if step.index is None or step.action in SCRIPTS:
            return
        if step.action in (Action.BACKUP, Action.INSTALL):
            for index in self._plan.group_of(step.index) or [step.index]:
                await self._workspace.stage_image(index, lane)
        elif self._plan.changes[step.index].traits.shares_files:
            # Nothing is installed from them any more, and a rollback must not depend on them.
            with suppress(AgentError, OSError):
                await self._workspace.stage_image(step.index, lane)

    async def run(self, flight: Flight) -> Effect | Retry:
        """One try. Raises StepError, UpdateError or OSError if it fails."""
        action, index = flight.step.action, flight.step.index
        if action is Action.HEALTH:
            job = self._job(index, flight.at, flight.lane)
            return await flight.verifier.check_health(job) or Effect.DONE
        if action is Action.CHECK_TARGETS:
            return await flight.verifier.check_targets() or Effect.DONE
        if action is Action.CHECK_RESTORED:
            return await flight.verifier.check_restored() or Effect.DONE
        if flight.step == ARM:
            if effect := await self._handlers[0].resume(self._job(0, flight.at)):
                return effect
            raise DefiniteError("nothing shows that the slot is written")
        assert index is not None
        if action not in SCRIPTS:
            return await self._call_handler(flight, index) or Effect.DONE
        await self._run_script(flight, index)
        return Effect.DONE

    async def _call_handler(self, flight: Flight, index: int) -> Effect | Retry | None:
        action, at, lane = flight.step.action, flight.at, flight.lane
        handler, change = self._handlers[index], self._plan.changes[index]
        again = flights.tries_at(self._update.progress, at) > 1
        job = self._job(index, at, lane)
        if group := self._plan.group_of(index):
            job = replace(job, group=tuple(self._job(member, at) for member in group))
        if change.traits.streams:
            job = replace(job, arms_later=ARM in self._update.steps)
        if change.mount and (unmounted := await asyncio.to_thread(why_unmounted, [change])):
            raise StepError(unmounted)
        if action is Action.BACKUP:
            await self._workspace.start_backup(index, again=again)
        elif action is Action.INSTALL and again:
            if effect := await handler.resume(job):
                return effect
            if not change.traits.irreversible and (retry := await _undo(handler, job, flight)):
                return retry
            await self._workspace.stage_image(index, lane)
        if change.traits.streams and action in (Action.BACKUP, Action.INSTALL):
            with_stream = (
                self._streamer.backup if action is Action.BACKUP else self._streamer.install
            )
            return await with_stream(self._update, handler, job)
        methods = {
            Action.BACKUP: handler.backup,
            Action.INSTALL: handler.install,
            Action.VERIFY: handler.verify,
            Action.MARK_GOOD: handler.commit,
            Action.COMMIT: handler.commit,
            Action.ROLLBACK: handler.rollback,
            Action.VERIFY_ROLLBACK: handler.verify_rollback,
            Action.CLEANUP: handler.cleanup,
        }
        effect = await methods[action](job)
        if action is Action.INSTALL:
            await self._workspace.require_unaltered(index)
        return effect

    async def _run_script(self, flight: Flight, index: int) -> None:
        script, settings = self._plan.recipe.scripts[index], self._plan.gateway.settings
        path = await self._workspace.stage_script(index)
        await asyncio.to_thread(check_line_ends, path)
        argv = [str(path)]
        if script.kind == "shellscript":
            argv.append("preinst" if flight.step.action is Action.PRE_SCRIPT else "postinst")
        env = {
            STEP_VARIABLE: self._marker(flight.at),
            "SOUP_VERSION": self._plan.recipe.version,
            "SOUP_WORK_DIR": str(self._workspace.work_dir(None)),
        }
        # SWUpdate starts scripts through the shell, which also runs one that has no #! line.
        shell = ["/bin/sh", "-c", '"$0" "$@"', *argv, *script.arguments]
        completed = await run(shell, timeout=settings.timeout, cwd=settings.folder, env=env)
        completed.check()
        await sync_everything()

    def _marker(self, at: int) -> str:
        return f"{self._update.id}:{'back' if self._update.progress.begun else 'forth'}:{at}"

    def _job(self, index: int | None, at: int, lane: int = 0) -> Job:
        """Without an index: the gateway, where it gets no image itself."""
        module, workspace = self._plan.module(index), self._workspace
        change = None if index is None else self._plan.changes[index]
        return Job(
            module=replace(module, version=module.presumed_version),
            image=change.image if change else Image("", module.version, ()),
            work_dir=workspace.work_dir(index),
            files=() if index is None else workspace.image_files(index, lane),
            previous_files=() if index is None else workspace.previous_files(index),
            may_move_files=bool(change and change.may_move_files),
            step=self._marker(at),
            failed=self._update.progress.failure is not None,
            stopping=self._stopping,
            boot_id=self._update.progress.boot,
            note=lambda message: add_note(self._update, message),
        )


async def _undo(handler: Handler, job: Job, flight: Flight) -> Retry | None:
    """An interrupted install. For a module with no probe, this is the wait for its bus."""
    try:
        await handler.rollback(job)
    except StepError as error:
        flight.failures += 1
        retry = patience.write_again(job.module, flight.verifier.waited, flight.failures)
        if retry is None or isinstance(error, DefiniteError):
            raise
        return retry
    return None
