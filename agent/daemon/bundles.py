"""Offline work that needs the agent itself, be it a daemon or a single command."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from agent.backends.bundle.backend import BundleBackend
from agent.backends.bundle.reader import read_bundle
from agent.backends.signatures import verify_recipe
from agent.daemon.assembly import Agent
from agent.host.logs import log
from agent.store.reading import SERVER_CHANNEL
from agent.update.engine import Entry


async def install_bundle(agent: Agent, path: Path) -> Entry | None:
    """The update that ended, or None if there was nothing to do. Must not overlap a round.

    The whole bundle is proven first, so that a damaged or forged one displaces no waiting update
    and fills no outbox. The cache proves what it copies once more.
    """
    bundle, activity = await read_bundle(path), agent.parts.activity
    log.info("checking the bundle", file=str(path), recipe=bundle.recipe.name)
    await verify_recipe(bundle.recipe_file, bundle.signatures, agent.config.trust)
    activity.track(bundle.artifacts)
    try:
        await bundle.verify(activity.fetched)
    finally:
        activity.track([])
    return await agent.updater.install(BundleBackend(bundle, agent.config.trust))


async def forget_reports(agent: Agent, update_ids: Sequence[str]) -> int:
    """Drop these updates' final reports from the outbox, and count them. Safe during a round."""

    def work(connection: sqlite3.Connection) -> int:
        query = "DELETE FROM outbox WHERE channel = ? AND update_id = ? AND NOT interim"
        return sum(connection.execute(query, (SERVER_CHANNEL, i)).rowcount for i in update_ids)

    return await agent.parts.database.transact(work)
