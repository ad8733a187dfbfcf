"""Timers run on the monotonic clock, and maintenance windows on the wall clock."""

import asyncio
import time

from agent.control.controlled import Controlled
from agent.domain.update import Phase

INTERVAL = 20.0
_JUMP = 10


async def notice_clock_jumps(daemon: Controlled) -> None:
    """Have a waiting update look again when the clock is set, or the gateway wakes from sleep."""
    offset = time.time() - time.monotonic()
    while True:
        await asyncio.sleep(INTERVAL)
        before, offset = offset, time.time() - time.monotonic()
        if abs(offset - before) > _JUMP and daemon.activity.phase == Phase.WAITING:
            daemon.interrupts.nudged.set()
