"""One round of the agent's work: recover, report, ask the server, act, report again."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agent.domain.backend import Backend, Offer
from agent.domain.errors import AgentError, ConfigError, TryLaterError, WaitError
from agent.domain.system import System
from agent.domain.update import UNTOUCHED
from agent.host.clock import time_after
from agent.store.database import DamagedStateError
from agent.store.reading import read_history
from agent.update.engine import Engine, Entry
from agent.update.interrupts import unless
from agent.update.parts import Parts
from agent.update.reporter import Reporter


class Updater:
    """Rounds never overlap: the caller runs one at a time."""

    def __init__(self, parts: Parts, server: Backend | None, reporter: Reporter) -> None:
        self._parts = parts
        self._server = server
        self._reporter = reporter
        self.more_offered = False  # the latest round's last poll brought another offer

    async def check(self) -> Entry | None:
        """Returns the update that ended, or whose end was reported, in this round.

        Raises WaitError or TryLaterError if something is left to do, and ConfigError.
        """
        async with self._reporter.in_background():
            try:
                return await self._check()
            except DamagedStateError:
                return await self._check()

    async def install(self, bundle: Backend) -> Entry | None:
        """Take what a bundle offers through the same transaction. Its reports stay queued."""
        with suppress(DamagedStateError):
            await self._parts.journal.memory()
        with self._round() as engine:
            await engine.recover()
            system = await self._parts.take_inventory()
            await engine.pursue(bundle, await bundle.poll(system), system)
            return engine.ended

    async def _check(self) -> Entry | None:
        self.more_offered = False
        with self._round() as engine:
            await engine.recover()
            if self._server is None:
                return engine.ended
            late_news = None
            if await self._reporter.undelivered():
                late_news = (await self._parts.database.transact(lambda c: read_history(c, 1)))[:1]
                # A server that takes no reports just now may still want to see the system.
                with suppress(TryLaterError, ConfigError):
                    await self._reporter.flush()
            offer, system = await self._poll(self._server)
            recovered = engine.ended
            try:
                await engine.pursue(self._server, offer, system)
            except WaitError:
                await self._tell_of_waiting()
                raise
            if await self._reporter.undelivered() or engine.ended is not recovered:
                await self._reporter.flush()
                next_offer, _ = await self._poll(self._server)
                self.more_offered = bool(next_offer and (not offer or next_offer.key != offer.key))
            return engine.ended or next(iter(late_news or ()), None)

    async def _poll(self, server: Backend) -> tuple[Offer | None, System]:
        system = await self._parts.take_inventory()
        offer = await server.poll(system)
        self._parts.activity.last_check = time_after()
        await self._parts.journal.remember(lambda memory: memory.with_offer(offer))
        return offer, system

    async def _tell_of_waiting(self) -> None:
        update = await self._parts.recorder.current()
        if update and update.phase in UNTOUCHED:
            with suppress(AgentError):
                await unless(self._parts.interrupts.stopping, self._reporter.flush())

    @contextmanager
    def _round(self) -> Iterator[Engine]:
        self._parts.activity.begin_round()
        try:
            yield Engine(self._parts)
        except OSError as error:
            raise TryLaterError(
                f"cannot use {error.filename or 'the disk'}: {error.strerror}"
            ) from None
        except DamagedStateError:
            self._parts.recorder.forget()
            raise
