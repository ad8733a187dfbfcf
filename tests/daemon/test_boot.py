import sys
from contextlib import suppress

import pytest

from agent.daemon import boot
from agent.domain.errors import TryLaterError
from tests.support.device import eventually
from tests.support.releases import offer

JUST_BOOTED = (
    sys.executable,
    "-c",
    "import agent.daemon.boot as boot, agent.cli.main as cli;"
    "boot.started_with_machine = lambda: True; cli.main()",
)


@pytest.mark.parametrize(
    ("parent", "invocation", "uptime", "expected"),
    [(1, "a", 20, True), (1, "a", 4000, False), (77, "a", 20, False), (1, None, 20, False)],
    ids=["boot", "restart", "a shell in a unit", "another init"],
)
def test_only_systemd_at_boot_counts(monkeypatch, parent, invocation, uptime, expected):
    monkeypatch.setattr(boot.os, "getppid", lambda: parent)
    monkeypatch.setattr(boot.time, "clock_gettime", lambda _: uptime)
    monkeypatch.delenv("INVOCATION_ID", raising=False)
    if invocation:
        monkeypatch.setenv("INVOCATION_ID", invocation)
    assert boot.started_with_machine() is expected


@pytest.mark.parametrize("route", ["cdn", "update_reports"], ids=["open update", "final report"])
async def test_unfinished_work_never_waits(device, server, monkeypatch, route):
    monkeypatch.setattr(boot, "started_with_machine", lambda: True)
    device.add("gw")
    device.add_file("app")
    async with device.agent() as agent:
        assert 0 < await boot.first_poll_delay(agent) <= agent.poll_interval
    await offer(server, "app")
    server.inject(route, status=503, times=None)
    with suppress(TryLaterError):
        await device.check()
    async with device.agent() as agent:
        assert await boot.first_poll_delay(agent) == 0


async def test_a_check_cuts_the_wait_short(device, server):
    device.add("gw")
    device.settings["server"]["poll_interval"] = "24h"
    async with device.daemon(command=JUST_BOOTED):
        await eventually(lambda: "after the boot" in device.log)
        assert not server.requests
        assert (await device.cli("check")).code == 0
        await eventually(lambda: server.system_reports)
        await eventually(lambda: "the next poll" in device.log)
