"""Keeps the server informed while the round itself cannot go on. Needs no working disk."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from agent.domain.backend import Backend, Canceling, Offer
from agent.domain.errors import AgentError, UpdateError
from agent.domain.memory import Memory
from agent.domain.outcome import waiting_report
from agent.domain.plan import Plan
from agent.domain.recipe import Recipe
from agent.domain.system import UNKNOWN_VERSION, Module, System
from agent.domain.text import differs
from agent.domain.transaction import is_only_streamed
from agent.domain.update import UNTOUCHED, Phase, Update
from agent.host.logs import log
from agent.store.journal import Journal, Known, read_known, read_update
from agent.store.layout import StateFolder
from agent.store.reading import read_state
from agent.update.inventory import Inventory
from agent.update.workspace import find_orphans


@dataclass
class Contact:
    inventory: Inventory
    journal: Journal
    folder: StateFolder
    # Of which offer's wait the server last heard, and why. Only while the journal cannot say.
    told: Sequence[str] = ("", "")

    async def poll_amid(self, server: Backend, update: Update, trouble: str | None = None) -> bool:
        """While modules are being changed. True if the server has canceled the update."""
        if isinstance(server, Canceling):  # its `poll` would accept a cancellation as harmless
            return await server.is_canceled(update.offer)
        system = await self.inventory.collect(await self._known())
        offer = await server.poll(_without_claims(system, update).as_reported(trouble))
        return _is_held(update) and not await _stands(server, offer, update)

    async def tell_of_trouble(self, server: Backend, trouble: str) -> None:
        """A local fault keeps the agent from acting, maybe even from reading its state."""
        try:
            if (update := await self._open_update()) and update.phase not in UNTOUCHED:
                await self.poll_amid(server, update, trouble)
                offer: Offer | None = update.offer if update.source == server.source.name else None
                gateway = update.plan.gateway
            else:
                system = await self.inventory.collect(await self._known())
                offer, gateway = await server.poll(system.as_reported(trouble)), system.gateway
            if offer:
                await self.tell_of_wait(server, offer, gateway, trouble)
        except AgentError as error:
            log.warning("the server could not be told of a fault", reason=str(error))

    async def tell_of_wait(self, server: Backend, offer: Offer, gateway: Module, why: str) -> None:
        """Once for each reason. The action stays open."""
        about, reason = self.told if any(self.told) else (await self._known()).memory.told
        if server.source.awaits_reports and (repr(offer.key) != about or differs(why, reason)):
            plan = Plan(Recipe(offer.recipe_id, offer.recipe_id, "", ""), gateway)
            update = Update("", server.source.name, offer, plan, "")
            with suppress(AgentError):
                await server.send(waiting_report(update, why, int(time.time())))
                self.told = told = repr(offer.key), why
                await self.journal.remember(lambda memory: replace(memory, told=told))
                self.told = "", ""  # the journal forgets it when the offer or the update ends

    async def _known(self) -> Known:
        with suppress(AgentError):
            return await self.journal.known()
        with suppress(AgentError):
            return await asyncio.to_thread(read_state, self.folder.path, read_known)
        return Known(Memory(versions_lost=True), {})

    async def _open_update(self) -> Update | None:
        with suppress(AgentError):
            return await asyncio.to_thread(read_state, self.folder.path, read_update)
        return (await asyncio.to_thread(find_orphans, self.folder.work))[1]


def _is_held(update: Update) -> bool:
    """After its stream, perhaps for days."""
    return is_only_streamed(update) and bool(update.progress.waiting_for)


async def _stands(server: Backend, offer: Offer | None, update: Update) -> bool:
    if offer is None or offer.key != update.offer.key:
        return False
    try:
        return await server.read_recipe(offer) is not None
    except UpdateError:  # such as a key that is no longer trusted
        return False


def _without_claims(system: System, update: Update) -> System:
    """Until the update ends, only a probe can say what one of its modules runs."""
    if _is_held(update):
        return system
    unswitched = update.phase is Phase.REBOOTING
    changing = {
        change.module.id
        for change in update.plan.changes
        if not (unswitched and (change.traits.switches_root or change.after_reboot))
    }
    modules = (
        replace(m, version=UNKNOWN_VERSION) if m.id in changing and not m.probed else m
        for m in system.modules
    )
    return replace(system, modules=tuple(modules))
