import pytest

from tests.support.ddi import DdiServer
from tests.support.device import Device


@pytest.fixture
async def server():
    async with DdiServer() as ddi:
        yield ddi
    assert not ddi.violations


@pytest.fixture
def device(tmp_path, server):
    """The gateway takes the chunk "os", and a pump the chunk named after its type."""
    device = Device(tmp_path / "device", server)
    device.add_file("gw", part="os")
    device.add_command("pump")
    return device
