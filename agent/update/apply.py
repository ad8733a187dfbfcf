"""Takes an update from its first side effect to its end, across restarts. Needs no network."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace

from agent.domain import transaction as rules
from agent.domain.backend import Backend, Canceling
from agent.domain.errors import AgentError, Cause, ConfigError
from agent.domain.flights import in_flight
from agent.domain.steps import Action, forward_steps
from agent.domain.system import System
from agent.domain.transaction import Boot
from agent.domain.update import Failure, Phase, Progress, Update
from agent.host.logs import log
from agent.host.tasks import in_background
from agent.update.drive import Drive
from agent.update.interrupts import Interrupts
from agent.update.inventory import Inventory
from agent.update.reboot import Rebooter
from agent.update.recorder import Recorder
from agent.update.steps import StepRunner
from agent.update.storage import Storage
from agent.update.stream import Streamer
from agent.update.verify import Surroundings
from agent.update.workspace import find_orphans

_MAY_REBOOT = (Action.REBOOT, Action.ROLLBACK, Action.INSTALL)


@dataclass
class Applier:
    storage: Storage
    recorder: Recorder
    inventory: Inventory
    rebooter: Rebooter
    interrupts: Interrupts
    surroundings: Surroundings
    streamer: Streamer

    async def apply(self, update: Update, backend: Backend, system: System) -> None:
        boot_id, plan = await self.rebooter.boot_id(), update.plan
        if plan.slot is not None and plan.module(plan.slot).settings.stream:
            update.steps = forward_steps(plan)  # its image may be stored after all
        marked = replace(update, progress=replace(update.progress, first_boot=boot_id))
        await self.storage.create_workspace(marked)
        try:
            await self.surroundings.check_configuration()
        except ConfigError:
            update.amend(blameless=True)
        await self.recorder.save(update, phase=Phase.INSTALLING, first_boot=boot_id)
        async with in_background(self._watch_for_cancel(update, backend)):
            await self.finish(update, system, resumed=False)

    async def finish(
        self, update: Update, system: System | None = None, *, resumed: bool = True
    ) -> None:
        """Go on from wherever the journal says, and close the update.

        Raises WaitError for a reboot or a stop, and TryLaterError if the journal cannot be written.
        """
        runner = self._runner(update)
        with self.interrupts.changing_modules():
            async with self.streamer.putting_back(update), self.storage.logging_steps(update):
                boot = await self._check_after_restart(update, runner)
                drive = Drive(
                    update,
                    boot,
                    runner,
                    self.recorder,
                    self.rebooter,
                    self.interrupts,
                    self.streamer,
                )
                await drive.to_the_end(resumed=resumed)
            await self.recorder.close(update, rules.final_phase(update), system)
            await self.storage.clean_up()

    async def recover_from_lost_database(self) -> None:
        """Claim nothing that cannot be proven, and keep every backup."""
        journal = self.storage.journal
        memory = await journal.memory()
        if (loss := memory.unhandled_loss) is None:
            return
        folders, update = await asyncio.to_thread(find_orphans, self.storage.folder.work)
        log.error("the stored versions are lost", reason=loss)
        if update and update.id not in memory.kept_backups:
            failure = Failure(Cause.STATE_LOST, f"the update's journal was lost: {loss}")
            doubtful = tuple(change.module.id for change in update.plan.changes)
            lost = Progress(Phase.INCONSISTENT, failure=failure, doubtful=doubtful)
            update.progress = replace(lost, first_boot=update.progress.first_boot)
            await self.recorder.close(update, update.phase)
        await journal.remember(lambda m: replace(m, unhandled_loss=None, kept_backups=folders))

    async def look_at_boot(self, update: Update) -> Boot:
        """For an update that has ended, and whose work folder is kept."""
        slot = update.plan.slot
        on_new_slot = slot is not None and await self._runner(update).runs_new_slot(slot)
        return Boot(await self.rebooter.boot_id(), on_new_slot, self.rebooter.automatic)

    async def heed_cancel(self, update: Update) -> bool:
        """The server's cancellation counts as the operator's, unless it comes too late."""
        if heeded := rules.may_cancel(update) and not update.progress.cancel:
            log.info("the server has canceled the update")
            await self.recorder.save(update, cancel=True, withdrawn=True)
            self.interrupts.nudged.set()
        return heeded

    def _runner(self, update: Update) -> StepRunner:
        workspace, stopping = self.storage.workspace(update), self.interrupts.stopping
        return StepRunner(
            update, workspace, self.inventory, self.surroundings, stopping, self.streamer
        )

    async def _check_after_restart(self, update: Update, runner: StepRunner) -> Boot:
        """Find out what a crash or a reboot has done. On a fresh run there is nothing to find."""
        boot_id, progress = await self.rebooter.boot_id(), update.progress
        asked = any(update.steps[at].action in _MAY_REBOOT for at in in_flight(progress))
        if asked and (not progress.cancel or progress.failure):
            self.rebooter.check_pending(boot_id)
        await runner.kill_leftovers()
        slot = rules.known_slot(update)
        on_new_slot = slot is not None and await runner.runs_new_slot(slot)
        self.interrupts.check_stop()  # which cuts the wait for the slot's tool short
        boot = Boot(boot_id, on_new_slot, self.rebooter.automatic)
        rules.undo_early_boot(update, boot)
        # A module on trial goes back with a power cut; `commit` would then confirm the old.
        uncommitted = rules.uncommitted_since_reboot(update, boot)
        if fallen := await runner.new_verifier().find_fallen_back(uncommitted):
            log.error(rules.record_fallback(update, fallen).message)
            await self.recorder.save(update)
        return boot

    async def _watch_for_cancel(self, update: Update, backend: Backend) -> None:
        """No step waits for this."""
        while isinstance(backend, Canceling):
            await asyncio.sleep(backend.poll_interval)
            with suppress(AgentError):
                if await backend.is_canceled(update.offer):
                    await self.heed_cancel(update)
                    return
