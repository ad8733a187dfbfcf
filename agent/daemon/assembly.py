"""Wires one configuration's backend, handlers and store into a working agent."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.backends.registry import open_backend
from agent.backends.signatures import check_key_files
from agent.backends.sources import source_named
from agent.callbacks.sender import CallbackAnnouncer, sending_callbacks
from agent.config.model import Config
from agent.control.steering import Steering
from agent.daemon.surroundings import FreshLook
from agent.domain.backend import Backend
from agent.domain.errors import ConfigError
from agent.domain.outcome import Entry
from agent.domain.update import UNTOUCHED
from agent.handlers.registry import make_handler
from agent.host.commands import warn_of_misspellings
from agent.host.logs import log
from agent.host.masking import hiding
from agent.store.database import Database
from agent.store.journal import Journal
from agent.store.layout import StateFolder
from agent.store.outbox import Outbox
from agent.update.activity import Activity
from agent.update.apply import Applier
from agent.update.contact import Contact
from agent.update.fetch import Fetcher
from agent.update.interrupts import Interrupts
from agent.update.inventory import Inventory
from agent.update.observe import Observer
from agent.update.plan import Planner
from agent.update.reboot import Rebooter
from agent.update.recorder import Recorder
from agent.update.repair import Repairer
from agent.update.report import Reporter
from agent.update.round import Round
from agent.update.storage import Storage
from agent.update.stream import Streamer

# Without a server there is only interrupted work to look for.
_OFFLINE_INTERVAL = 900
_MAKESHIFT_INTERVAL = 10  # how often it looks whether its files are back


@dataclass(frozen=True)
class Agent:
    """What the daemon and the commands can have done. Its rounds must not overlap."""

    config: Config
    server: Backend | None
    round: Round
    steering: Steering
    callbacks: CallbackAnnouncer
    makeshift: bool  # it runs although the configuration, or a file that it names, is invalid

    @property
    def poll_interval(self) -> float:
        if self.server:
            return self.server.poll_interval
        return _MAKESHIFT_INTERVAL if self.makeshift else _OFFLINE_INTERVAL

    async def check(self) -> Entry | None:
        with hiding(self.config.secret_files):
            return await self.round.check(self.server)

    async def install_bundle(self, path: Path) -> Entry | None:
        from agent.backends.bundle.backend import open_bundle

        activity = self.round.recorder.activity
        keys = self.config.server.recipe_keys if self.config.server else None
        bundle = await open_bundle(path, self.config.trust, activity.track, activity.fetched, keys)
        with hiding(self.config.secret_files):
            return await self.round.install(bundle)

    async def probe_if_idle(self) -> None:
        update = await self.round.recorder.current()
        if update is None or update.phase in UNTOUCHED:
            with hiding(self.config.secret_files):
                await self.round.observer.take_inventory()


@asynccontextmanager
async def assemble(
    config: Config, database: Database, interrupts: Interrupts, activity: Activity
) -> AsyncIterator[Agent]:
    warn_of_misspellings(config.declared_modules)
    async with AsyncExitStack() as stack:
        folder, server, lacks_files = StateFolder(config.state_dir), None, False
        try:
            if config.server:
                opening = open_backend(config.server, config.trust, config.gateway_id, folder.path)
                server = await stack.enter_async_context(opening)
            await check_key_files(config.trust)
        except ConfigError as error:
            # A lost file must not keep an interrupted update from being finished.
            if not await asyncio.to_thread(lambda: any(folder.work.glob("*"))):
                raise
            log.error("finishing the open update all the same", reason=str(error))
            lacks_files = True
        callbacks = await stack.enter_async_context(sending_callbacks(config, database))
        journal, outbox = Journal(database), Outbox(database)
        reporter = Reporter(outbox, journal, server, source_named, config.gateway_id)
        recorder = Recorder(journal, [reporter, callbacks], activity, source_named)
        storage = Storage(
            folder, Cache(folder.cache), journal, config.source.texts, config.secret_files
        )
        inventory = Inventory(config.gateway_id, config.declared_modules, make_handler)
        observer = Observer(inventory, journal, recorder, config.policy.rules, interrupts)
        limit, rebooter = config.policy.bandwidth_limit, Rebooter(config.reboot, config.folder)
        contact = Contact(inventory, journal, folder)
        surroundings = FreshLook(config, contact)
        streamer = Streamer(storage, recorder, observer, interrupts, config.retry, limit)
        applier = Applier(
            storage, recorder, inventory, rebooter, interrupts, surroundings, streamer
        )
        round_ = Round(
            observer,
            Planner(config.policy, make_handler, folder.path, storage.cache),
            Fetcher(storage, recorder, observer, interrupts, config.retry, limit),
            applier,
            Repairer(journal, applier, config.policy.rules),
            reporter,
            contact,
            recorder,
            journal,
            storage,
            interrupts.stopping,
        )
        steering = Steering(recorder, journal, outbox, interrupts)
        yield Agent(config, server, round_, steering, callbacks, config.stands_in or lacks_files)
