"""`stream = true` through the real swupdate. hawkBit lists no index, so the file is read twice."""

import random
import shutil

import pytest

from tests.handlers.rigs import settle
from tests.handlers.rigs.swupdate import SwupdateRig
from tests.support.ddi import chunk
from tests.support.device import OLD
from tests.support.streams import streamed_swu

MIB = 2**20
ROOT = random.Random("root").randbytes(4 * MIB)


@pytest.fixture
def rig(device, monkeypatch):
    usage = shutil.disk_usage
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage(path)._replace(free=2 * MIB))
    with SwupdateRig(device, "gw") as rig:
        rig.table.update(stream=True, part="os")
        yield rig


@pytest.fixture
def action(rig, server):
    return server.assign(chunk("os", content=streamed_swu(rig, ROOT), filename="os.swu"), "pump")


def on_the_second_reading(server, happen):
    async def intercept(request, route):
        if server.downloads.count("os.swu") == 3 and route.endswith("os.swu"):
            happen()

    server.intercept = intercept


async def test_an_image_is_streamed_although_its_link_expires(rig, device, server, action):
    on_the_second_reading(server, lambda: setattr(server, "link_epoch", 1))

    assert (await settle(device, rig))["phase"] == "succeeded"

    is_whole = rig.slot("B").read_bytes() == ROOT
    assert (is_whole, rig.running, action.state, server.link_epoch) == (True, "B", "finished", 1)


async def test_a_file_that_vanishes_with_a_cancellation_is_no_failure(rig, device, server, action):
    on_the_second_reading(server, lambda: setattr(action, "state", "canceling"))

    entry = await device.check()

    assert entry["messages"][0] == "the server withdrew or replaced the offer"
    assert (action.state, rig.version(), device.trace) == ("canceled", OLD, [])
