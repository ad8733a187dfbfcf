"""Turns a recipe into a plan for this system, or refuses it. Changes nothing."""

import asyncio
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.config.policy import PolicyConfig
from agent.domain.decide import Situation
from agent.domain.errors import AgentError, Cause, StepError, UpdateError, WaitError
from agent.domain.handler import HandlerFactory, Request
from agent.domain.installed import Installed, running_digests
from agent.domain.matching import Assignment, assign
from agent.domain.plan import Change, Plan, arrange
from agent.domain.recipe import Artifact, Digest, Image, Recipe
from agent.domain.software import files_for, name_software, runs_other_software
from agent.domain.system import UNKNOWN_VERSION, Module, System
from agent.host.commands import require_sound_commands
from agent.host.logs import log
from agent.host.mounts import Mounts
from agent.store.journal import Known
from agent.update.streamable import settle_stream


@dataclass(frozen=True)
class _Context:
    """What all the changes of one plan share."""

    known: Known
    uses: Counter[Digest]
    mounts: Mounts


@dataclass
class Planner:
    policy: PolicyConfig
    make_handler: HandlerFactory
    state_dir: Path
    cache: Cache

    async def add_plan(self, situation: Situation, known: Known) -> Situation:
        assert isinstance(situation.recipe, Recipe)
        plan: Plan | UpdateError | WaitError
        try:
            plan = await self._plan(situation.recipe, situation.system, known)
            plan = await settle_stream(plan, situation, self.cache, self.state_dir)
            if not situation.source.on_site:
                plan = replace(plan, confirm_online=self.policy.confirm_online)
        except (UpdateError, WaitError) as obstacle:
            plan = obstacle
        return replace(situation, plan=plan, plans_made=situation.plans_made + 1)

    async def _plan(self, recipe: Recipe, system: System, known: Known) -> Plan:
        assignments = assign(recipe, system, allow_downgrade=self.policy.allow_downgrade)
        uses = Counter(artifact.digest for a in assignments for artifact in a.image.artifacts)
        uses.update(script.artifact.digest for script in recipe.scripts)
        uses.update(known.held_digests)
        context = _Context(known, uses, await asyncio.to_thread(Mounts))
        changes = []
        for assignment in assignments:
            if needed := await self._if_needed(assignment, known):
                changes.append(await self._change(needed, context))
        wiped: list[str] = []
        if any(change.traits.switches_root for change in changes):
            changes += await self._reinstalls_on_new_root(assignments, changes, context)
            wiped = await self._wiped(system, changes, known)
        if changes:
            self._check_trust(recipe, changes)
        changed = {change.module.id for change in changes}
        current = {
            a.module.id: a.module.flattened() for a in assignments if a.module.id not in changed
        }
        bare = replace(recipe, images=(), requirements=())
        gateway, kept = system.gateway.flattened(), tuple(current.values())
        plan = Plan(bare, gateway, arrange(changes), kept, tuple(wiped), roster=system.roster)
        return replace(plan, software=name_software((a.module, a.image) for a in assignments))

    async def _if_needed(self, assignment: Assignment, known: Known) -> Assignment | None:
        """The device outranks the journal: "already installed" is checked where it can be."""
        module, image = assignment.module, assignment.image
        if not assignment.current or runs_other_software(module, image, known.memory.software):
            return assignment
        if not module.settings.handler:
            return None
        if known.memory.is_being_mended(module.id):  # its version has passed no check
            return assignment
        try:
            if not await self.make_handler(module).lacks(image):
                return None
        except (StepError, OSError) as error:
            raise WaitError(f"cannot check what {module.id} holds: {error}") from None
        log.warning("a module lacks the software that its version names", module=module.id)
        unknown = replace(module, version=UNKNOWN_VERSION, probed=False, last_known=module.version)
        return Assignment(unknown, image)

    async def _reinstalls_on_new_root(
        self, assignments: list[Assignment], changes: list[Change], context: _Context
    ) -> list[Change]:
        """A module that is up to date on the old slot need not be so on the new one."""
        changed = {change.module.id for change in changes}
        again: dict[str, Change] = {}
        for assignment in assignments:
            module = assignment.module
            if module.id not in changed and module.settings.handler:
                change = await self._change(assignment, context)
                if change.traits.on_root:
                    again.setdefault(module.id, change)
        return list(again.values())

    async def _wiped(self, system: System, changes: list[Change], known: Known) -> list[str]:
        """The modules whose records a new root file system makes false."""
        others = known.installed.keys() - {change.module.id for change in changes}
        return [m.id for m in system.modules if m.id in others and await self._is_on_root(m, known)]

    async def _is_on_root(self, module: Module, known: Known) -> bool:
        if module.settings.on_root_fs is not None or not module.settings.handler:
            return bool(module.settings.on_root_fs)
        if known.installed[module.id].mount:
            return False
        files = (Artifact("image", 0, Digest("sha256", ""), ""),)  # any image would tell
        request = Request(Image(module.id, module.version, files), files, self.state_dir, False)
        try:
            return (await self.make_handler(module).prepare(request)).on_root
        except (AgentError, OSError):
            return not module.probed

    async def _change(self, assignment: Assignment, context: _Context) -> Change:
        module = assignment.module.flattened()
        image = files_for(assignment.module, assignment.image)
        settings, record = module.settings, context.known.installed.get(module.id)
        previous = await self._previous_artifacts(module, record)
        unshared = all(context.uses[artifact.digest] == 1 for artifact in image.artifacts)
        alone = unshared and not settings.keep_artifact
        request = Request(image, previous, self.state_dir, alone, running_digests(module, record))
        try:
            _check_probe(module, image)
            require_sound_commands(module, image)
            handler = self.make_handler(module)
            if target := await handler.target():
                await _await_mount(module, target, record, context.mounts)
            await handler.check()
            traits = await handler.prepare(request)
            if traits.irreversible and not settings.irreversible:
                raise StepError("it cannot roll back; set irreversible = true to accept that")
        except (StepError, OSError) as error:
            raise UpdateError(Cause.DEVICE, f"cannot update {module.id}: {error}") from None
        traits = replace(
            traits,
            irreversible=settings.irreversible and not traits.switches_root,
            keeps_artifact=traits.keeps_artifact or settings.keep_artifact,
            on_root=traits.on_root if settings.on_root_fs is None else settings.on_root_fs,
        )
        mount = context.mounts.point_of(target) if target else None
        moves = alone and not traits.keeps_artifact
        return Change(module, image, traits, previous, moves, mount=mount)

    async def _previous_artifacts(
        self, module: Module, record: Installed | None
    ) -> tuple[Artifact, ...]:
        if record is None or not record.describes(module):
            return ()
        try:
            for artifact in record.artifacts:
                await self.cache.verified(artifact)
        except UpdateError:
            return ()
        return record.artifacts

    def _check_trust(self, recipe: Recipe, changes: list[Change]) -> None:
        if recipe.scripts and not self.policy.allow_scripts:
            name = recipe.scripts[0].artifact.filename
            reason = f"the recipe has the script {name}, and policy.allow_scripts forbids scripts"
            raise UpdateError(Cause.DEVICE, reason)
        unchecked = [change.module.id for change in changes if not change.traits.checks_signature]
        if unchecked and not recipe.trusted:
            raise UpdateError(
                Cause.SIGNATURE,
                f"the offer has no signature, and the handler of {unchecked[0]} checks none; "
                "use rauc or swupdate, or set trust.allow_unsigned = true",
            )


def _check_probe(module: Module, image: Image) -> None:
    """Nothing is flashed that could only be rolled back. A target query may accept a label."""
    accepted = module.probed and (image.target_query or " " in image.version)
    if module.unfit_probe and not accepted:
        raise StepError(module.unfit_probe)


async def _await_mount(
    module: Module, target: Path, record: Installed | None, mounts: Mounts
) -> None:
    earlier = record.mount if record else None
    if earlier and mounts.lacks(earlier) and await asyncio.to_thread(os.path.lexists, target):
        earlier = None  # the target has been moved off that partition
    if point := mounts.awaited(target, earlier):
        raise WaitError(f"{point}, which holds {module.id}, is not mounted")
