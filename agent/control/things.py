"""The modules as Things, for searches that must not get in an update's way."""

import asyncio

from agent.control.changes import following
from agent.control.controlled import Controlled, read
from agent.domain.errors import TryLaterError
from agent.store.things import Thing, read_things

_PATIENCE = 50


async def current_things(daemon: Controlled) -> list[Thing]:
    """Probed now if the daemon has nothing else to do; else as its own round last saw them."""
    activity = daemon.activity
    try:
        async with asyncio.timeout(_PATIENCE):
            with following(activity) as changes:
                # Just after the start, the first round is about to take an inventory.
                while not (activity.system or activity.waiting) and daemon.interrupts.safe.is_set():
                    await changes.next(pause=0, patience=0.1)
            if activity.waiting and not activity.snapshot()["download"]:  # of a bundle
                await daemon.work(lambda agent: agent.probe_if_idle())
    except TimeoutError:
        raise TryLaterError("the modules have not answered yet; try later") from None
    if (system := activity.system) is None:
        raise TryLaterError("an update is changing the modules; try again when it has ended")
    return await read(daemon, lambda connection: read_things(connection, system))
