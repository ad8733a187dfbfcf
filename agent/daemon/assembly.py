"""Wires one configuration's backend, handlers and store into a working agent."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from agent.backends.registry import open_backend
from agent.backends.signatures import check_key_files
from agent.callbacks.sender import sending_callbacks
from agent.config.model import Config
from agent.domain.backend import Backend
from agent.handlers.registry import make_handler
from agent.host.retry import RetryPolicy
from agent.store.database import Database
from agent.store.journal import Journal
from agent.store.layout import StateFolder
from agent.store.outbox import Outbox
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts
from agent.update.inventory import Inventory
from agent.update.parts import Parts
from agent.update.policy import Policy
from agent.update.reboot import Rebooter
from agent.update.recorder import Recorder
from agent.update.reporter import Reporter
from agent.update.steering import Steering
from agent.update.updater import Updater

# Without a server there is only interrupted work to look for.
_OFFLINE_INTERVAL = 900


@dataclass(frozen=True)
class Agent:
    config: Config
    parts: Parts
    server: Backend | None
    updater: Updater
    steering: Steering

    @property
    def poll_interval(self) -> float:
        return (self.server and self.server.poll_interval) or self.parts.poll_interval


async def check_files(config: Config) -> None:
    """Raises the ConfigError that `assemble` would, while the running agent can still be kept."""
    await check_key_files(config.trust)
    if config.server:
        async with open_backend(config.server, config.trust, config.gateway_id, config.state_dir):
            pass


@asynccontextmanager
async def assemble(
    config: Config, database: Database, interrupts: Interrupts, activity: Activity
) -> AsyncIterator[Agent]:
    async with AsyncExitStack() as stack:
        server = None
        if config.server:
            opening = open_backend(config.server, config.trust, config.gateway_id, config.state_dir)
            server = await stack.enter_async_context(opening)
        callbacks = await stack.enter_async_context(sending_callbacks(config, database))
        journal = Journal(database)
        reporter = Reporter(Outbox(database), server)
        parts = Parts(
            folder=StateFolder(config.state_dir),
            database=database,
            journal=journal,
            recorder=Recorder(journal, [reporter, callbacks], activity),
            inventory=Inventory(config.gateway_id, config.declared_modules, make_handler),
            make_handler=make_handler,
            policy=Policy(config.policy),
            rebooter=Rebooter(config.reboot, config.folder),
            retry=config.server.retry.policy() if config.server else RetryPolicy(),
            poll_interval=config.server.poll_interval if config.server else _OFFLINE_INTERVAL,
            interrupts=interrupts,
            activity=activity,
        )
        # A lost key must not keep an interrupted update from being finished.
        if not await asyncio.to_thread(lambda: any(parts.folder.work.glob("*"))):
            await check_key_files(config.trust)
        yield Agent(config, parts, server, Updater(parts, server, reporter), Steering(parts))
