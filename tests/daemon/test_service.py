"""A real daemon, through outages and signals."""

import asyncio
import json
import signal
from pathlib import Path

import pytest

from tests.support.device import NEW, OLD, eventually, sh, traced
from tests.support.releases import image, offer, statuses

HELD = "touch started; until test -e go; do sleep 0.02; done"


@pytest.fixture(autouse=True)
def _modules(device):
    device.add_file("gw")
    device.add_command("pump")
    device.settings["server"]["poll_interval"] = "100ms"


async def stopped(process):
    process.terminate()
    return await asyncio.wait_for(process.wait(), 60)


async def test_the_daemon_outlives_every_kind_of_outage(device, server):
    server.outage = True
    async with device.daemon() as daemon:
        await eventually(lambda: "the last check failed" in device.log)
        server.inject("token", status=401, body=b'{"error": "invalid_client"}', times=2)
        server.inject("system_reports", status=200, body=b"<html>Log in</html>", times=4)
        await offer(server, "gw", "pump")
        server.outage = False

        await server.until(lambda: server.final_reports)

        assert await stopped(daemon) == 0
    assert device.contents() == {"gw": NEW, "pump": NEW}
    assert "until=20" in device.log


async def test_sigterm_during_a_download_stops_at_once(device, server):
    await offer(server, image("gw", content=bytes(100_000)))
    server.inject("cdn", stall_after=1000, times=None)
    async with device.daemon() as daemon:
        await server.until(lambda: server.requests_to("cdn"))

        assert await stopped(daemon) == 0
    assert statuses(server) == []


async def test_sigterm_lets_a_running_install_finish_and_starts_no_other(device, server):
    device.modules["pump"]["install"] = traced("install", f'{HELD}; cp "$SOUP_ARTIFACT" pump.bin')
    await offer(server, "pump", "gw")
    async with device.daemon() as daemon:
        await eventually((device.folder / "started").exists)
        daemon.terminate()
        await eventually(lambda: "stopping" in device.log)
        (device.folder / "go").touch()

        assert await daemon.wait() == 0
    assert device.contents() == {"gw": OLD, "pump": NEW}
    assert (await device.check())["phase"] == "succeeded"
    assert device.trace == ["backup pump", "install pump"]


async def test_sigterm_does_not_wait_for_a_health_check(device, server):
    device.modules["gw"] |= {"health": sh(HELD), "health_timeout": "1h"}
    await offer(server, "gw")
    async with device.daemon() as daemon:
        await eventually((device.folder / "started").exists)

        assert await stopped(daemon) == 0
    (device.folder / "go").touch()
    assert (await device.check())["phase"] == "succeeded"


async def test_a_command_left_by_a_killed_agent_is_ended_before_the_step_is_repeated(
    device, server
):
    first = "env -i sleep 600 & echo $! > child; touch started; wait"
    again = 'grep -s ^State "/proc/$(cat child)/status" > seen; cp "$SOUP_ARTIFACT" pump.bin'
    device.modules["pump"]["install"] = sh(f"if test -e started; then {again}; else {first}; fi")
    await offer(server, "pump")
    async with device.daemon():
        await eventually((device.folder / "started").exists)
    assert Path("/proc", (device.folder / "child").read_text().strip()).exists()

    assert (await device.check())["phase"] == "succeeded"
    assert "sleeping" not in (device.folder / "seen").read_text()
    assert device.trace == ["backup pump", "rollback pump"]


async def test_a_step_that_keeps_killing_the_agent_rolls_back_after_three_tries(device, server):
    device.modules["pump"]["install"] = traced("install", "kill -9 $PPID")
    await offer(server, "gw", "pump")

    codes = [(await device.cli("run", "--once")).code for _ in range(4)]

    assert codes == [-9, -9, -9, 1]
    assert "interrupted 3 times" in server.final_reports[0]["messages"][0]
    assert device.contents() == {"gw": OLD, "pump": OLD}


async def test_sighup_reloads_and_a_broken_file_changes_nothing(device, server):
    def reported():
        return [module["id"] for module in server.system_reports[-1]["values"]]

    async with device.daemon() as daemon:
        await server.until(lambda: server.system_reports)
        for spoil in (
            {"state_dirr": "x"},
            {"server": device.settings["server"] | {"ca_file": "no"}},
        ):
            complaints, good = device.log.count("keeping the old"), device.settings
            device.settings = good | spoil
            device.write_config()
            daemon.send_signal(signal.SIGHUP)
            await eventually(lambda n=complaints: device.log.count("keeping the old") > n)
            device.settings = good

        device.add("meter")
        device.write_config()
        daemon.send_signal(signal.SIGHUP)

        await server.until(lambda: "meter" in reported())
        assert await stopped(daemon) == 0


async def test_json_logs_are_json_and_hold_no_secret(device, server):
    await offer(server, "gw")

    result = await device.cli("run", "--once", "--log-format", "json", "--log-level", "debug")

    assert "update succeeded" in [json.loads(line)["event"] for line in result.stderr.splitlines()]
    assert server.client_secret not in result.stderr


async def test_an_update_loads_no_heavy_library_into_the_daemon(device, server):
    await offer(server, "gw")
    async with device.daemon(env={"PYTHONPROFILEIMPORTTIME": "1"}):
        await server.until(lambda: server.final_reports)

    imported = {line.rpartition("|")[2].strip() for line in device.log.splitlines()}
    assert "aiohttp" in imported
    assert not imported & {"rich.segment", "cryptography", "agent.simulator"}


async def test_sighup_with_a_broken_key_file_leaves_the_daemon_running(device, server):
    async with device.daemon() as daemon:
        await server.until(lambda: server.system_reports)
        (device.folder / device.settings["trust"]["keys"][0]).write_text("half a key")
        daemon.send_signal(signal.SIGHUP)
        await eventually(lambda: "keeping the old" in device.log)
        polls = len(server.system_reports)

        await eventually(lambda: daemon.returncode or len(server.system_reports) > polls + 1)
        assert daemon.returncode is None


async def test_sighup_does_not_ask_again_for_a_reboot_that_may_still_come(device, server):
    device.modules["pump"]["reboot"] = True
    device.settings["reboot"]["command"] = sh("echo reboot >> trace")
    await offer(server, "pump")
    async with device.daemon() as daemon:
        await eventually(lambda: "waiting for the gateway to reboot" in device.log)
        daemon.send_signal(signal.SIGHUP)
        await eventually(lambda: "resuming" in device.log.partition("reloaded")[2])

        assert (await device.cli("check")).code == 75
    assert device.trace.count("reboot") == 1
