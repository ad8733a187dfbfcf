"""The first poll after a boot waits its turn; after any other start it comes at once."""

import os
import time

from agent.daemon.assembly import Agent
from agent.daemon.schedule import Schedule
from agent.store.outbox import Outbox
from agent.store.reading import SERVER_CHANNEL

BOOT_SECONDS = 180


def started_with_machine() -> bool:
    """A shell in a unit inherits INVOCATION_ID, and an orphan has the parent 1: so both."""
    by_systemd = os.getppid() == 1 and "INVOCATION_ID" in os.environ
    return by_systemd and time.clock_gettime(time.CLOCK_BOOTTIME) < BOOT_SECONDS


async def first_poll_delay(agent: Agent) -> float:
    """Less than the poll interval, and 0 whenever something is unfinished."""
    if agent.server is None or not started_with_machine():
        return 0
    parts = agent.parts
    try:
        if (
            await parts.recorder.current()
            or await Outbox(parts.database).count(SERVER_CHANNEL)
            or (await parts.journal.memory()).unhandled_loss
        ):
            return 0
        await parts.take_inventory()  # the control API shows the modules meanwhile
    except Exception:  # the first round meets it again, and knows what to do
        parts.recorder.forget()
        return 0
    return Schedule(parts.retry).after_boot(agent.poll_interval)
