"""Whether the image of a module with `stream = true` is streamed, or stored after all, and why."""

import asyncio
from dataclasses import replace
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.domain.backend import Source
from agent.domain.decide import Situation
from agent.domain.errors import NoSpaceError
from agent.domain.plan import Change, Plan
from agent.domain.recipe import Artifact
from agent.host.logs import log
from agent.host.space import require_space
from agent.store.database import RESERVE


async def settle_stream(plan: Plan, situation: Situation, cache: Cache, state_dir: Path) -> Plan:
    """A streamed slot moves to the front. It takes effect only with the reboot in any case."""
    if plan.slot is None or not (change := plan.changes[plan.slot]).module.settings.stream:
        return plan
    before, after = plan.changes[: plan.slot], plan.changes[plan.slot + 1 :]
    files = [artifact for other in (*before, *after) for artifact in other.image.artifacts]
    if reason := await _why_stored(change, files, situation, cache, state_dir):
        return replace(plan, changes=(*before, stored_instead(change, reason), *after))
    return replace(plan, changes=(change, *before, *after))


def stored_instead(change: Change, reason: str) -> Change:
    log.warning("storing the image, not streaming it", module=change.module.id, reason=reason)
    return replace(change, traits=replace(change.traits, streams=False, why_stored=reason))


def tool_vouches(change: Change, source: Source) -> bool:
    """A web server may still have the previous image, whose signature is as good."""
    return change.traits.checks_stream and not source.plain_folder


async def fits(files: list[Artifact], cache: Cache, state_dir: Path) -> bool:
    """With room to spare for the journal."""
    needs = [(state_dir, await cache.missing_bytes(files) + 2 * RESERVE)]
    try:
        await asyncio.to_thread(require_space, needs)
    except NoSpaceError:
        return False
    return True


async def _why_stored(
    change: Change, others: list[Artifact], situation: Situation, cache: Cache, state_dir: Path
) -> str | None:
    if not change.traits.streams:
        return change.traits.why_stored or "its handler cannot stream"
    artifact, *more = change.image.artifacts
    if more:
        return "it has several files, and the first could arm the slot before the last is verified"
    if artifact.encrypted:
        return "it is encrypted, and only the end of the file proves its bytes"
    if not artifact.size:
        return "the recipe does not give its size"
    if situation.offer and situation.offer.download_only:
        return "the server asks for the download alone"
    if any(other.digest == artifact.digest for other in others):
        return "another module needs the same file"
    if not await cache.missing_bytes([artifact]):
        return "it is downloaded already"
    if artifact.chunks or tool_vouches(change, situation.source):
        return None
    if await fits([artifact, *others], cache, state_dir):
        return "it has no chunk index, so a stream would fetch it twice"
    return None
