"""Looks at the system and the server without the state folder's lock, and changes nothing."""

import asyncio
import sqlite3
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from agent.artifacts.cache import Cache
from agent.backends.registry import open_backend
from agent.config.model import Config
from agent.domain.backend import Backend, Candidate, Offer
from agent.domain.decide import Decision, Do, Situation, decide
from agent.domain.errors import ConfigError, UpdateError, WaitError
from agent.domain.outcome import describe_plan
from agent.domain.plan import Plan
from agent.domain.system import System
from agent.domain.update import UNTOUCHED
from agent.handlers.registry import make_handler
from agent.host.clock import time_if_set
from agent.host.masking import hiding
from agent.store.journal import Known, read_known, read_update
from agent.store.layout import StateFolder
from agent.store.reading import count_undelivered, read_state
from agent.store.things import Thing, read_things
from agent.update.inventory import Inventory
from agent.update.plan import Planner

T = TypeVar("T")
OnProgress = Callable[[str, int, int], None]  # what is being done, how many are done, of how many


async def inspect_system(config: Config) -> tuple[System, Known]:
    known = await _read(config, read_known)
    inventory = Inventory(config.gateway_id, config.declared_modules, make_handler)
    with hiding(config.secret_files):
        return await inventory.collect(known), known


async def list_things(config: Config) -> tuple[list[Thing], list[str]]:
    """With the faults that keep modules off the list."""
    system, _ = await inspect_system(config)
    things = await _read(config, lambda connection: read_things(connection, system))
    return things, [fault.message for fault in system.faults if fault.unlisted]


async def preview_recipes(
    config: Config, on_progress: OnProgress = lambda *_: None
) -> list[dict[str, Any]]:
    """What `decide` says of each recipe on the server, the latest first."""
    if config.server is None:
        raise ConfigError("the configuration has no [server] table, so there is no server to ask")
    async with open_backend(config.server, config.trust, config.gateway_id) as backend:
        return [preview for preview, _ in await _survey(config, backend, on_progress)]


async def preview_bundle(config: Config, path: Path) -> tuple[dict[str, Any], Decision]:
    """What `decide` says of a bundle, once all of it is proven as `install` would."""
    from agent.backends.bundle.backend import open_bundle

    keys = config.server.recipe_keys if config.server else None
    bundle = await open_bundle(path, config.trust, lambda _: None, lambda *_: None, keys)
    return (await _survey(config, bundle))[0]


async def _survey(
    config: Config, backend: Backend, on_progress: OnProgress = lambda *_: None
) -> list[tuple[dict[str, Any], Decision]]:
    system, known = await inspect_system(config)
    cache = Cache(StateFolder(config.state_dir).cache)
    planner = Planner(config.policy, make_handler, config.state_dir, cache)
    update, undelivered = await _read(config, lambda c: (read_update(c), count_undelivered(c)))
    situation = Situation(
        backend.source,
        system,
        offer=None,
        update=update if update and update.phase in UNTOUCHED else None,
        memory=known.memory,
        policy=config.policy.rules,
        now=time_if_set(),
        undelivered=undelivered,
    )
    candidates = await backend.survey(partial(on_progress, "reading recipes"))
    previews = []
    for done, candidate in enumerate(candidates):
        on_progress("judging recipes", done, len(candidates))
        with hiding(config.secret_files):
            previews.append(await _preview(candidate, situation, planner, known))
    return previews


async def _preview(
    candidate: Candidate, situation: Situation, planner: Planner, known: Known
) -> tuple[dict[str, Any], Decision]:
    """As if the server offered it now: under the action that it last had here, if any."""
    update, verdict = situation.update, situation.memory.verdict
    earlier = [x.offer for x in (update, verdict) if x and x.offer.recipe_id == candidate.id]
    offer = candidate.offer or next(iter(earlier), Offer(candidate.id))
    situation = replace(
        situation,
        offer=offer,
        update=update if update and update.offer.key == offer.key else None,
        recipe=candidate.recipe or candidate.refusal,
        objection="" if candidate.refusal else candidate.objection,
    )
    if candidate.recipe:
        situation = await planner.add_plan(situation, known)
    if (decision := decide(situation)).do is Do.DROP:
        decision = decide(replace(situation, update=None))
    reason = decision.reason
    if isinstance(situation.plan, UpdateError | WaitError) and str(situation.plan) not in reason:
        reason += f"; also, {situation.plan}"  # an earlier rule applies, but the author must know
    plan = situation.plan if isinstance(situation.plan, Plan) else None
    return {
        "id": candidate.id,
        "name": candidate.name,
        "fits": plan is not None,
        "reason": reason,
        "plan": plan and describe_plan(plan),
    }, decision


async def _read(config: Config, reader: Callable[[sqlite3.Connection], T]) -> T:
    return await asyncio.to_thread(read_state, config.state_dir, reader)
