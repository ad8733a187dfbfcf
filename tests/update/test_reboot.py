import asyncio

import pytest

from agent.domain.errors import Cause, WaitError
from tests.support.device import NEW, OLD, eventually, sh, traced
from tests.support.releases import offer, statuses


@pytest.fixture(autouse=True)
async def _offered(device, server):
    device.add("gw", health=traced("health"))
    device.add_command("a", reboot=True)
    device.add_command("b", reboot=True)
    await offer(server, "a", "b")


async def until_reboot(device):
    with pytest.raises(WaitError, match="reboot"):
        await device.check()


async def test_modules_share_one_reboot_and_success_is_reported_after_it(device, server):
    await until_reboot(device)
    assert statuses(server) == []

    await device.check()

    assert device.trace[2:] == ["install a", "install b", "reboot", "health gw"]
    assert statuses(server) == ["FINISHED"]


async def test_a_failure_after_the_reboot_rolls_back_and_reboots_again(device, server):
    device.break_step("health", "gw")
    await until_reboot(device)
    await until_reboot(device)

    assert (await device.check())["code"] == Cause.HEALTH
    assert device.trace[-3:] == ["rollback b", "rollback a", "reboot"]
    assert device.contents() == {"a": OLD, "b": OLD}


async def test_a_failure_before_the_reboot_needs_none(device):
    device.break_step("install", "b")

    assert (await device.check())["phase"] == "failed"
    assert "reboot" not in device.trace


async def test_a_restart_is_not_a_reboot_and_tries_are_capped(device):
    device.settings["reboot"]["command"] = sh("echo reboot >> trace")
    for _ in range(3):
        await until_reboot(device)

    assert (await device.check())["code"] == Cause.REBOOT
    assert device.trace.count("reboot") == 3
    assert device.contents() == {"a": OLD, "b": OLD}


async def test_a_running_agent_does_not_ask_twice_while_the_reboot_may_come(device):
    device.settings["reboot"]["command"] = sh("echo reboot >> trace")
    async with device.agent() as agent:
        for _ in range(5):
            with pytest.raises(WaitError):
                await agent.check()

    assert device.trace.count("reboot") == 1


async def test_without_a_command_the_agent_waits_for_someone_else_to_reboot(device):
    device.settings["reboot"]["command"] = []
    for _ in range(5):
        await until_reboot(device)
    (device.folder / "boot-id").write_text("another")

    assert (await device.check())["phase"] == "succeeded"


async def test_a_changed_configuration_does_not_alter_an_open_update(device):
    await until_reboot(device)
    device.modules["gw"]["health"] = ["false"]
    del device.modules["b"]

    assert (await device.check())["phase"] == "succeeded"
    assert device.path("b").read_text() == NEW


async def test_finishing_needs_no_network(device, server):
    await until_reboot(device)
    server.outage = True

    assert (await device.cli("run", "--once")).code == 75
    assert (await device.cli("history", "--json")).json[0]["phase"] == "succeeded"

    server.outage = False
    await device.check()
    assert statuses(server) == ["FINISHED"]


@pytest.mark.parametrize(("shown", "status"), [(OLD, "ERROR"), (NEW, "FINISHED")])
async def test_a_power_cut_before_its_commit_may_end_a_trial(device, server, shown, status):
    hang_once = sh("test -e cut || { touch cut; sleep 600; }")
    device.modules["a"] |= {"version_command": ["cat", "a.bin"], "commit": hang_once}
    await until_reboot(device)
    checking = asyncio.create_task(device.check())
    await eventually((device.folder / "cut").exists)
    checking.cancel()
    await asyncio.wait([checking])
    (device.folder / "boot-id").write_text("another")
    device.path("a").write_text(shown)

    await device.check()

    assert statuses(server)[0] == status
