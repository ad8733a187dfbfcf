"""Carries out single steps. Which step comes when is decided in agent.domain.transaction."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from agent.domain import transaction as rules
from agent.domain.errors import AgentError, Cause, StepError
from agent.domain.handler import Effect, Handler, HandlerFactory, Job
from agent.domain.recipe import Image
from agent.domain.steps import SCRIPTS, Action, Step
from agent.domain.update import Failure, Update
from agent.host.commands import sync_everything
from agent.host.logs import log
from agent.host.process import STEP_VARIABLE, check_line_ends, end_strays, run
from agent.update import checks
from agent.update.inventory import Inventory
from agent.update.workspace import Workspace


class Performer:
    def __init__(
        self,
        update: Update,
        workspace: Workspace,
        make_handler: HandlerFactory,
        inventory: Inventory,
        stopping: asyncio.Event,
    ) -> None:
        self._update = update
        self._plan = update.plan
        self._workspace = workspace
        self._inventory = inventory
        self._stopping = stopping
        self._handlers: list[Handler] = [make_handler(c.module) for c in update.plan.changes]

    async def end_strays(self) -> None:
        await asyncio.to_thread(end_strays, self._marker)

    async def runs_new_slot(self, slot: int) -> bool | None:
        try:
            return await self._handlers[slot].runs_new_slot(self._job(slot))
        except (StepError, OSError) as error:
            log.error("cannot tell which slot is running", reason=str(error))
            return None

    async def find_fallen_back(self, indexes: list[int]) -> dict[str, str]:
        changes = [self._plan.changes[index] for index in indexes]
        observed = self._update.progress.observed
        return await checks.find_fallen_back(changes, observed, self._inventory)

    async def stage(self, step: Step) -> None:
        """Lay out the files that a step needs. Touches no module."""
        if step.index is None or step.action in SCRIPTS:
            return
        if step.action in (Action.BACKUP, Action.INSTALL):
            await self._workspace.stage_image(step.index)
        elif self._plan.changes[step.index].traits.shares_files:
            # Nothing is installed from them any more, and a rollback must not depend on them.
            with suppress(AgentError, OSError):
                await self._workspace.stage_image(step.index)

    async def perform(self, step: Step) -> Effect:
        action, index = step.action, step.index
        if action is Action.HEALTH:
            await checks.check_health(self._job(index))
        elif action is Action.CHECK_TARGETS:
            observed = await checks.check_targets(self._plan.changes, self._inventory)
            self._update.amend(observed=observed)
        elif action is Action.CHECK_RESTORED:
            await self._check_restored()
        else:
            assert index is not None
            if action in SCRIPTS:
                await self._run_script(action, index)
            else:
                return await self._call_handler(action, index) or Effect.DONE
        return Effect.DONE

    async def _call_handler(self, action: Action, index: int) -> Effect | None:
        handler, job = self._handlers[index], self._job(index)
        if action is Action.BACKUP:
            await self._workspace.start_backup(index)
        elif action is Action.INSTALL and self._update.progress.tries > 1:
            if effect := await handler.resume(job):
                return effect
            if not self._plan.changes[index].traits.irreversible:
                await handler.rollback(job)
                await self._workspace.stage_image(index)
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
        return await methods[action](job)

    async def _run_script(self, action: Action, index: int) -> None:
        script, settings = self._plan.recipe.scripts[index], self._plan.gateway.settings
        path = await self._workspace.stage_script(index)
        await asyncio.to_thread(check_line_ends, path)
        argv = [str(path)]
        if script.kind == "shellscript":
            argv.append("preinst" if action is Action.PRE_SCRIPT else "postinst")
        env: Mapping[str, str] = {
            STEP_VARIABLE: self._marker,
            "SOUP_VERSION": self._plan.recipe.version,
            "SOUP_WORK_DIR": str(self._workspace.work_dir(None)),
        }
        # SWUpdate starts scripts through the shell, which also runs one that has no #! line.
        shell = ["/bin/sh", "-c", '"$0" "$@"', *argv, *script.arguments]
        completed = await run(shell, timeout=settings.timeout, cwd=settings.folder, env=env)
        completed.check()
        await sync_everything()

    async def _check_restored(self) -> None:
        progress = self._update.progress
        touched = self._plan.changes[: progress.begun]
        unsettled = [change for change in touched if change.module.id not in progress.doubtful]
        problems, observed = await checks.check_restored(unsettled, self._inventory)
        self._update.amend(observed=observed)
        for module_id, problem in problems.items():
            rules.doubt(self._update, [module_id], Failure(Cause.ROLLBACK, problem))

    @property
    def _marker(self) -> str:
        progress = self._update.progress
        return f"{self._update.id}:{'back' if progress.begun else 'forth'}:{progress.cursor}"

    def _job(self, index: int | None) -> Job:
        """Without an index: the gateway, where it gets no image itself."""
        gateway, workspace = self._plan.gateway, self._workspace
        change = None if index is None else self._plan.changes[index]
        return Job(
            module=change.module if change else gateway,
            image=change.image if change else Image("", gateway.version, ()),
            work_dir=workspace.work_dir(index),
            files=() if index is None else workspace.image_files(index),
            previous_files=() if index is None else workspace.previous_files(index),
            may_move_files=bool(change and change.may_move_files),
            step=self._marker,
            failed=self._update.progress.failure is not None,
            stopping=self._stopping,
        )
