"""One rig for each handler. A file in this folder that defines a Rig is all it takes to add one.

with RIGS["file"](device, "app") as rig:
    await offer(server, *rig.images())
    await settle(device, rig)
    assert (rig.version(), rig.leftovers()) == (NEW, [])
"""

import importlib
import pkgutil

from agent.domain.errors import WaitError
from tests.handlers.rigs.base import Rig

__all__ = ["RIGS", "Rig", "settle"]

RIGS = {
    rig.handler: rig
    for found in pkgutil.iter_modules(__path__)
    for rig in vars(importlib.import_module(f"{__name__}.{found.name}")).values()
    if isinstance(rig, type) and issubclass(rig, Rig) and "handler" in vars(rig)
}


async def settle(device, *rigs):
    """Run the agent in this process, through its reboots. Returns the update's history entry."""
    for _ in range(6):
        reboots = device.trace.count("reboot")
        try:
            return await device.check()
        except WaitError:
            if device.trace.count("reboot") == reboots:
                raise
        for rig in rigs:
            rig.reboot()
    raise AssertionError("the device keeps rebooting")
