"""Looks at the system and the server without the state folder's lock, and changes nothing."""

import asyncio
import sqlite3
from collections.abc import Callable
from typing import Any, TypeVar

from agent.artifacts.cache import Cache
from agent.backends.registry import open_backend
from agent.config.model import Config
from agent.domain.errors import ConfigError
from agent.domain.system import System
from agent.handlers.registry import make_handler
from agent.store.journal import Known, read_known
from agent.store.layout import StateFolder
from agent.store.reading import read_only
from agent.store.things import Thing, read_things
from agent.update.inventory import Inventory
from agent.update.planner import Planner
from agent.update.preview import preview

T = TypeVar("T")


async def inspect_system(config: Config) -> tuple[System, Known]:
    known = await _read(config, read_known)
    inventory = Inventory(config.gateway_id, config.declared_modules, make_handler)
    return await inventory.collect(known), known


async def list_things(config: Config) -> list[Thing]:
    system, _ = await inspect_system(config)
    return await _read(config, lambda connection: read_things(connection, system))


async def preview_recipes(config: Config) -> list[dict[str, Any]]:
    if config.server is None:
        raise ConfigError("the configuration has no [server] table, so there is no server to ask")
    system, known = await inspect_system(config)
    cache = Cache(StateFolder(config.state_dir).cache)
    planner = Planner(config.policy, make_handler, config.state_dir, cache)
    async with open_backend(config.server, config.trust, config.gateway_id) as backend:
        return await preview(backend, planner, system, known)


async def _read(config: Config, reader: Callable[[sqlite3.Connection], T]) -> T:
    def work() -> T:
        with read_only(StateFolder(config.state_dir)) as connection:
            return reader(connection)

    return await asyncio.to_thread(work)
