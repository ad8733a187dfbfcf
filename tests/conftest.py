import os

import pytest
from blockbuster import blockbuster_ctx
from hypothesis import HealthCheck, settings

from tests.support.tools import unavailable

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("system") and os.geteuid() != 0:
        unavailable("needs root")


@pytest.fixture
def no_blocking():
    """Fails the test if the agent makes a blocking call on the event loop."""
    with blockbuster_ctx("agent") as detector:
        yield detector
