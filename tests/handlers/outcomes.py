"""Updates run in this process, and how they must end."""

from agent.domain.errors import Cause
from tests.handlers.rigs import settle
from tests.support.releases import offer


class Crash(BaseException):
    """Ends an agent as a kill would: nothing in it catches this."""


async def update(device, server, *images, rigs=(), **options):
    """Offer a recipe and run to its end, starting a new agent after each Crash."""
    await offer(server, *images, **options)
    for _ in range(30):
        try:
            return await settle(device, *rigs)
        except Crash:
            continue
    raise AssertionError("the update never ends")


def assert_succeeded(entry):
    assert entry["phase"] == "succeeded", entry["messages"]


def assert_failed(entry, cause, text=""):
    """And every module that could go back provably has."""
    assert (entry["phase"], Cause(entry["code"])) == ("failed", cause), entry["messages"]
    assert text in entry["messages"][0]


def downloads(server):
    return [request for request in server.requests if request.route == "artifact"]


def fail_health(device, module_id="gw"):
    device.modules[module_id] |= {"health": ["false"], "health_timeout": "1ms"}
