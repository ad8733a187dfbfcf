"""Turns a recipe into a plan for this system, or refuses it. Changes nothing."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.config.policy import PolicyConfig
from agent.domain.errors import Cause, StepError, UpdateError
from agent.domain.handler import HandlerFactory, Request
from agent.domain.matching import Assignment, assign
from agent.domain.plan import Change, Plan, arrange
from agent.domain.recipe import Artifact, Digest, Recipe
from agent.domain.system import UNKNOWN_VERSION, Module, System
from agent.store.journal import Known


class Planner:
    def __init__(
        self, policy: PolicyConfig, make_handler: HandlerFactory, state_dir: Path, cache: Cache
    ) -> None:
        self._policy = policy
        self._make_handler = make_handler
        self._state_dir = state_dir
        self._cache = cache

    async def plan(self, recipe: Recipe, system: System, known: Known) -> Plan:
        """Raises UpdateError with the reason for a refusal."""
        assignments = assign(recipe, system, allow_downgrade=self._policy.allow_downgrade)
        uses = Counter(artifact.digest for a in assignments for artifact in a.image.artifacts)
        uses.update(script.artifact.digest for script in recipe.scripts)
        uses.update(known.held_digests)
        changes = [await self._change(a, known, uses) for a in assignments if not a.current]
        if any(change.traits.switches_root for change in changes):
            changes += await self._lost_with_the_root(assignments, changes, known, uses)
        if changes:
            self._check_trust(recipe, changes)
        changed = {change.module.id for change in changes}
        current = {
            a.module.id: _frozen(a.module) for a in assignments if a.module.id not in changed
        }
        bare = replace(recipe, images=(), requirements=())
        return Plan(bare, _frozen(system.gateway), arrange(changes), tuple(current.values()))

    async def _lost_with_the_root(
        self,
        assignments: list[Assignment],
        changes: list[Change],
        known: Known,
        uses: Counter[Digest],
    ) -> list[Change]:
        """A module that is up to date on the old slot need not be so on the new one."""
        changed = {change.module.id for change in changes}
        again: dict[str, Change] = {}
        for assignment in assignments:
            module = assignment.module
            if module.id not in changed and module.settings.handler:
                change = await self._change(assignment, known, uses)
                if change.traits.on_root:
                    again.setdefault(module.id, change)
        return list(again.values())

    async def _change(self, assignment: Assignment, known: Known, uses: Counter[Digest]) -> Change:
        module, image = _frozen(assignment.module), assignment.image
        settings = module.settings
        previous = await self._previous_artifacts(module, known)
        alone = not settings.keep_artifact and all(uses[a.digest] == 1 for a in image.artifacts)
        try:
            handler = self._make_handler(module)
            await handler.check()
            traits = await handler.prepare(Request(image, previous, self._state_dir, alone))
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
        return Change(module, image, traits, previous, alone and not traits.keeps_artifact)

    async def _previous_artifacts(self, module: Module, known: Known) -> tuple[Artifact, ...]:
        installed = known.installed.get(module.id)
        if installed is None or installed.version != module.version or not installed.artifacts:
            return ()
        try:
            for artifact in installed.artifacts:
                await self._cache.verified(artifact)
        except UpdateError:
            return ()
        return installed.artifacts

    def _check_trust(self, recipe: Recipe, changes: list[Change]) -> None:
        if recipe.scripts and not self._policy.allow_scripts:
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


def has_outgrown(system: System, plan: Plan, recipe: Recipe) -> bool:
    """Whether the recipe no longer fits, or now selects other modules than the plan's.

    A probe that fails just now is no such change.
    """
    unknown = {module.id for module in system.modules if module.version == UNKNOWN_VERSION}
    try:
        assignments = assign(recipe, system, allow_downgrade=True)
    except UpdateError as error:
        return error.cause is Cause.FIT and not unknown
    covered = {change.module.id for change in plan.changes}
    present = {module.id for module in system.modules} - unknown
    if (covered & present) - {a.module.id for a in assignments}:
        return True
    covered |= unknown & {module.id for module in plan.current}
    return any(not a.current and a.module.id not in covered for a in assignments)


def _frozen(module: Module) -> Module:
    """With its attributes as text, which comes back from the journal exactly as it went in."""
    own = ("id", "type", "version")
    return replace(
        module, attributes={k: v for k, v in module.properties().items() if k not in own}
    )
