import aiohttp
import pytest

from agent.simulator import Simulator
from tests.simulator.device import Device


@pytest.fixture
async def http():
    async with aiohttp.ClientSession(requote_redirect_url=False) as session:
        yield session


@pytest.fixture
async def server():
    async with Simulator() as server:
        yield server


@pytest.fixture
def device(server, http):
    return Device(server, http)
