"""The checks on the system as a whole: health, target queries, and versions after a rollback."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from agent.domain.errors import StepError
from agent.domain.handler import Job
from agent.domain.plan import Change
from agent.domain.query.rsql import parse_query
from agent.domain.system import UNKNOWN_VERSION, Module
from agent.host.commands import run_step
from agent.update.inventory import Inventory


async def check_health(job: Job) -> None:
    settings = job.module.settings
    deadline = time.monotonic() + settings.health_timeout
    while True:
        try:
            (await run_step(job, settings.health, settings.health_timeout)).check()
            return
        except StepError:
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(min(1, settings.health_timeout / 5))


async def check_targets(changes: Sequence[Change], inventory: Inventory) -> dict[str, str]:
    """Raises StepError unless each target holds. Returns versions other than the image's."""
    seen = await _observe_patiently([change.module for change in changes], inventory)
    observed = {}
    for change in changes:
        module, image = seen[change.module.id], change.image
        if isinstance(module, StepError):
            raise StepError(f"cannot read the version of {change.module.id}: {module}")
        if not module.probed:
            module = replace(module, version=image.version)
        if image.target_query is None:
            if module.version != image.version:
                raise StepError(f"{module.id} shows version {module.version}, not {image.version}")
        elif not parse_query(image.target_query).matches(module.properties()):
            raise StepError(
                f"the target query {image.target_query} does not hold on {module.id}, "
                f"which shows version {module.version}"
            )
        if module.version != image.version:
            observed[module.id] = module.version
    return observed


async def find_fallen_back(
    changes: Sequence[Change], observed: Mapping[str, str], inventory: Inventory
) -> dict[str, str]:
    """What each module shows that has left the version which `check_targets` accepted."""
    seen = await _observe_patiently([change.module for change in changes], inventory)
    return {
        now.id: now.version
        for change in changes
        if isinstance(now := seen[change.module.id], Module)
        and now.probed
        and now.version not in (change.image.version, observed.get(now.id))
    }


async def check_restored(
    changes: Sequence[Change], inventory: Inventory
) -> tuple[dict[str, str], dict[str, str]]:
    """Why each module that is not provably back is not; and irreversible modules' versions."""
    provable = [c for c in changes if c.module.probed and c.module.version != UNKNOWN_VERSION]
    seen = await _observe_patiently([change.module for change in provable], inventory)
    problems, observed = {}, {}
    for change in provable:
        before, now = change.module, seen[change.module.id]
        if change.irreversible:
            if isinstance(now, Module) and now.probed:
                observed[before.id] = now.version
        elif isinstance(now, StepError):
            problems[before.id] = f"cannot read the version of {before.id} after rollback: {now}"
        elif now.version != before.version:
            problems[before.id] = (
                f"{now.id} shows {now.version} after rollback, not {before.version}"
            )
    return problems, observed


async def _observe_patiently(
    modules: Sequence[Module], inventory: Inventory
) -> dict[str, Module | StepError]:
    """A module may be restarting, so one that gives no answer has until its health_timeout."""
    start = time.monotonic()
    seen = await inventory.observe(modules)
    while silent := [
        module
        for module in modules
        if isinstance(seen[module.id], StepError)
        and time.monotonic() - start < module.settings.health_timeout
    ]:
        await asyncio.sleep(min(1, silent[0].settings.health_timeout / 5))
        seen |= await inventory.observe(silent)
    return seen
