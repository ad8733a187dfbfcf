import os
import signal

import pytest
from blockbuster import blockbuster_ctx
from hypothesis import HealthCheck, settings

from agent.simulator import Simulator
from tests.support.device import Device
from tests.support.tools import unavailable

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and would pass that on to the programs under test.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("system") and os.geteuid() != 0:
        unavailable("needs root")


@pytest.fixture
def no_blocking():
    """Fails the test if the agent makes a blocking call on the event loop."""
    with blockbuster_ctx("agent") as detector:
        yield detector


@pytest.fixture
async def server():
    async with Simulator(rate_limits=False) as simulator:
        yield simulator


@pytest.fixture
def device(tmp_path, server):
    """Has no modules yet. Its gateway's id is "gw"."""
    return Device(tmp_path / "device", server)
