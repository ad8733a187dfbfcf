import asyncio
import fcntl
import shutil
from contextlib import asynccontextmanager

import pytest

from agent.simulator import Simulator
from tests.support.tools import require
from tests.testbed.container.gateway import TARGETS, Gateway
from tests.testbed.images import container_image
from tests.testbed.namespaces import private_network
from tests.testbed.packages import package

# Spares each scenario the pause between two starts.
_QUICK_RESTARTS = "[Service]\nRestartSec=500ms\n"


@pytest.fixture(scope="session", params=TARGETS, ids="debian{}".format)
def release(request):
    require("systemd-nspawn")
    return request.param


@pytest.fixture(scope="session")
def deb(release):
    path = package(TARGETS[release])
    assert path.exists(), "run `make deb` first"
    return path


@pytest.fixture(scope="session")
def image(release):
    return container_image(release)


@pytest.fixture(scope="session")
def installed(release, image, deb, tmp_path_factory, worker_id):
    """The layers of a system on which apt has just installed the package."""
    base = tmp_path_factory.getbasetemp()
    shared = base if worker_id == "master" else base.parent
    layer = shared / f"installed-{release}"

    async def install():
        async with Gateway(tmp_path_factory.mktemp("installing"), [image]) as gateway:
            await gateway.install(deb)
            for unit in ("soup-agent.service", "soup-agent-once.service"):
                await gateway.override(unit, _QUICK_RESTARTS)
        # A journal that was open at the power-off is not worth keeping.
        for journals in gateway.changes.glob("var/log/journal/*"):
            shutil.rmtree(journals)
        gateway.changes.rename(layer)

    with open(f"{layer}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not layer.exists():
            with private_network():
                asyncio.run(install())
    return [layer, image]


@pytest.fixture
def network(image):
    with private_network():
        yield


@pytest.fixture
async def server(network):
    async with Simulator(rate_limits=False) as simulator:
        yield simulator


@asynccontextmanager
async def _booted(folder, layers):
    try:
        async with Gateway(folder, layers) as gateway:
            yield gateway
            # pytest shows this if the scenario has failed.
            units = "-u 'soup-agent*'"
            print((await gateway.attempt(f"journalctl --lines=150 {units}")).stdout)
    finally:
        shutil.rmtree(folder / "upper", ignore_errors=True)


@pytest.fixture
async def bare(image, network, tmp_path):
    """Without the package."""
    async with _booted(tmp_path, [image]) as gateway:
        yield gateway


@pytest.fixture
async def gateway(installed, server, tmp_path):
    """Installed and configured; not started."""
    async with _booted(tmp_path, installed) as gateway:
        await gateway.until("journalctl -b -t soup-agent | grep 'not configured'")
        gateway.configure(server.configure(tmp_path))
        yield gateway
