"""The collaborators of an update, wired together once by whoever runs the agent."""

from dataclasses import dataclass

from agent.domain.handler import HandlerFactory
from agent.domain.system import System
from agent.host.retry import RetryPolicy
from agent.store.database import Database
from agent.store.journal import Journal
from agent.store.layout import StateFolder
from agent.store.things import record_things
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts
from agent.update.inventory import Inventory
from agent.update.policy import Policy
from agent.update.reboot import Rebooter
from agent.update.recorder import Recorder


@dataclass(frozen=True)
class Parts:
    folder: StateFolder
    database: Database
    journal: Journal
    recorder: Recorder
    inventory: Inventory
    make_handler: HandlerFactory
    policy: Policy
    rebooter: Rebooter
    retry: RetryPolicy
    poll_interval: float
    interrupts: Interrupts
    activity: Activity

    async def take_inventory(self) -> System:
        system = await self.inventory.collect(await self.journal.known())
        await self.database.transact(lambda connection: record_things(connection, system))
        self.activity.system = system
        return system
