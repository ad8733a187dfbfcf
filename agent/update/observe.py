"""Gathers the facts for `decide`: the system, the offer, its recipe, and what is stored."""

import asyncio
import time
from dataclasses import dataclass, replace

from agent.domain.backend import Backend
from agent.domain.decide import Situation
from agent.domain.errors import ConfigError, TryLaterError, UpdateError
from agent.domain.matching import unanswered
from agent.domain.patience import wait_for
from agent.domain.policy import Policy
from agent.domain.system import System
from agent.host.clock import time_after, time_if_set
from agent.host.logs import log
from agent.store.journal import Journal
from agent.update.interrupts import Interrupts
from agent.update.inventory import Inventory
from agent.update.recorder import Recorder
from agent.update.storage import why_unmounted

# So long after the server last confirmed an offer, installing may begin without its word.
_CONFIRMATION_LASTS = 600
_QUICK_CONFIRMATION = 10


@dataclass
class Observer:
    inventory: Inventory
    journal: Journal
    recorder: Recorder
    policy: Policy
    interrupts: Interrupts
    _confirmed: float = 0

    async def take_inventory(self) -> System:
        system = await self.inventory.collect(await self.journal.known())
        await self.journal.remember(lambda memory: memory.with_inventory(system))
        if not any(fault.unlisted for fault in system.faults):  # or they would count as gone
            await self.journal.record_things(system)
        self.recorder.activity.system = system
        return system

    async def observe(self, backend: Backend) -> Situation:
        """Report the system to the source, and hear its offer."""
        situation = await self._poll(backend, await self.take_inventory())
        self._confirmed = time.monotonic()
        if backend.source.repeats_offer:
            self.recorder.activity.last_check = time_after()
            await self.journal.remember(lambda m: m.with_offer(situation.offer, situation.system))
        return situation

    async def add_local_facts(self, situation: Situation) -> Situation:
        """What the operator, the clock or the round itself may change at any moment."""
        update = await self.recorder.current()
        return replace(
            situation,
            update=update,
            unmounted=await asyncio.to_thread(why_unmounted, update.plan.changes if update else ()),
            memory=await self.journal.memory(),
            undelivered=await self.journal.undelivered(),
            policy=self.policy,
            now=time_if_set(),
            clock=time.time(),
            carrier_hold=self.interrupts.install_hold(),
        )

    async def add_recipe(self, backend: Backend, situation: Situation) -> Situation:
        assert situation.offer
        try:
            recipe = await backend.read_recipe(situation.offer)
        except UpdateError as error:
            return replace(situation, recipe=error)
        if recipe:
            return replace(situation, recipe=recipe)
        await self.journal.remember(lambda m: m.with_offer(None, situation.system))  # as withdrawn
        return replace(situation, objection=backend.objection or "it is not installable")

    async def poll_again(self, backend: Backend, before: Situation) -> Situation:
        """The source's latest word on the offer and its recipe."""
        now = await self._poll(backend, before.system)
        if now.has_offer(before.offer):
            now = await self.add_recipe(backend, now)
        self._confirmed = time.monotonic()
        return replace(
            before, offer=now.offer, objection=now.objection, recipe=now.recipe, polled_again=True
        )

    async def observe_again(self, backend: Backend, situation: Situation) -> Situation:
        """Just before the first side effect. A server that has only just gone is not waited for."""
        situation = replace(situation, system=await self._await_planned(situation))
        if time.monotonic() - self._confirmed > _CONFIRMATION_LASTS:
            return await self.poll_again(backend, situation)
        try:
            async with asyncio.timeout(_QUICK_CONFIRMATION):
                return await self.poll_again(backend, situation)
        except (TimeoutError, TryLaterError, ConfigError):
            log.warning("the server did not confirm its offer again; going on with the last word")
            return situation

    async def _await_planned(self, situation: Situation) -> System:
        """A module that misses one scan must not be left out, nor be flashed while it is away."""
        began, update = time.monotonic(), None if situation.fetch_error else situation.update
        while True:
            system = await self.take_inventory()
            late = unanswered(update.plan, system) if update else []
            if not (retry := wait_for(late, time.monotonic() - began)):
                return system
            await asyncio.sleep(retry.pause)

    async def _poll(self, backend: Backend, system: System) -> Situation:
        offer = await backend.poll(system.as_reported())
        return Situation(backend.source, system, offer, "" if offer else backend.objection)
