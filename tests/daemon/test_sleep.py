"""The daemon on a socket that outlasts it. The container testbed has a real systemd wake it."""

import asyncio
import json
import os
import signal
import sys
import time
from contextlib import asynccontextmanager

import pytest

from agent.cli.client import Client, NoDaemonError
from agent.daemon import sleep
from agent.daemon.configuration import read_configuration
from agent.daemon.service import Daemon
from agent.host.unix_sockets import connect, listen
from agent.update.activity import Activity
from tests.support.daemons import free_port
from tests.support.device import NEW, OLD, eventually, sh
from tests.support.releases import offer, statuses


class Unit:
    """Holds the socket, and notes the timers that the agent asks systemd for."""

    def __init__(self, device, listener):
        self.device, self.listener = device, listener
        self.path = device.settings["socket"]

    def program(self, name, script):
        path = self.device.folder / "bin" / name
        path.write_text(f"#!/bin/sh\ncd {self.device.folder}\n{script}\n")
        path.chmod(0o755)

    @property
    def alarms(self):
        path = self.device.folder / "alarms"
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []

    @property
    def delay(self):
        (word,) = (word for word in self.alarms[-1] if word.startswith("--on-active="))
        return int(word.split("=")[1].removesuffix("s"))

    @asynccontextmanager
    async def started(self):
        path = self.device.write_config()
        self.daemon = Daemon(path, read_configuration(path), Activity(), self.listener.dup())
        serving = asyncio.create_task(self.daemon.serve())
        try:
            yield serving
        finally:
            self.daemon.interrupts.stop()
            await serving

    async def until_asleep(self):
        async with self.started() as serving:
            assert await serving

    async def ask(self, route, method="GET"):
        """As a client that finds the agent asleep, and so wakes it."""
        with self.knock(route, method) as connection:
            async with self.started() as serving:
                answer = await _answer(connection)
                assert await serving
        return answer

    def knock(self, route, method="GET"):
        connection = connect(self.path, 60)
        connection.sendall(f"{method} {route} HTTP/1.0\r\n\r\n".encode())
        return connection

    async def assert_awake(self, serving):
        await eventually(lambda: self.daemon.activity.waiting)
        await asyncio.wait([serving], timeout=10 * sleep.LINGER)
        assert not serving.done()


async def _answer(connection):
    with connection.makefile("rb") as reply:
        return json.loads((await asyncio.to_thread(reply.read)).partition(b"\r\n\r\n")[2])


@pytest.fixture
def unit(device, monkeypatch):
    monkeypatch.setattr(sleep, "LINGER", 0.02)
    (device.folder / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{device.folder / 'bin'}:{os.environ['PATH']}")
    device.add_file("gw")
    device.settings["socket"] = device.folder / "control.sock"
    device.settings["server"]["poll_interval"] = "1h"
    with listen(device.settings["socket"]) as listener:
        unit = Unit(device, listener)
        unit.program("systemctl", "exit 5")
        unit.program("systemd-run", 'echo "$@" >> alarms')
        yield unit


async def test_a_client_gets_the_status_and_causes_no_poll(unit, server):
    await unit.until_asleep()
    first, before = unit.delay, unit.daemon.activity.snapshot()
    assert 3000 < first <= 3600

    status = await unit.ask("/v1/status")

    assert status["daemon"]
    assert status["last_check"] == before["last_check"]
    assert status["waiting"]["reason"] == "the next poll"
    assert first - 120 < unit.delay <= first
    assert len(server.system_reports) == 1


@pytest.mark.parametrize("event", ["timer", "clock", "restart", "damaged note"])
async def test_what_ends_the_pause(unit, server, event):
    await unit.until_asleep()
    note = unit.path.with_name("control.sock.pause")
    socket_id, pause = json.loads(note.read_text())
    pause |= {"timer": {"end": time.monotonic()}, "clock": {"offset": 0}}.get(event, {})
    text = json.dumps([socket_id + (event == "restart"), pause])
    note.write_text(text[:20] if event == "damaged note" else text)

    await unit.until_asleep()

    assert len(server.system_reports) == 2


async def test_it_sleeps_while_consent_is_awaited_and_an_approval_wakes_it(unit, device, server):
    device.settings["policy"] = {"consent": "install"}
    await offer(server, "gw")
    await unit.until_asleep()
    assert (await unit.ask("/v1/status"))["phase"] == "awaiting_consent"
    assert device.contents() == {"gw": OLD}

    await unit.ask("/v1/approve", "POST")

    assert (device.contents(), statuses(server)) == ({"gw": NEW}, ["FINISHED"])


async def test_the_timer_is_set_for_a_window_that_opens_before_the_next_poll(unit, device, server):
    opens, closes = (time.strftime("%H:%M", time.localtime(time.time() + s)) for s in (600, 900))
    device.settings["policy"] = {"windows": [f"{opens}-{closes}"]}
    await offer(server, "gw")
    await unit.until_asleep()
    assert unit.delay <= 601
    assert "--on-clock-change" in unit.alarms[-1]


async def test_the_back_off_for_an_undelivered_report_goes_on(unit, device, server):
    device.settings["server"]["retry"] = {"initial": "1000h", "max": "1000h", "attempts": 1}
    server.inject("update_reports", status=503, times=None)
    await offer(server, "gw")
    await unit.until_asleep()

    status = await unit.ask("/v1/status")

    assert (status["undelivered_reports"], "503" in status["last_error"]) == (1, True)
    assert json.loads(unit.path.with_name("control.sock.pause").read_text())[1]["failures"] == 1


@pytest.mark.parametrize("why", ["reboot", "callback", "listener", "short pause", "no timer"])
async def test_what_keeps_it_awake(unit, device, server, why):
    if why == "reboot":
        device.settings["reboot"]["command"] = sh("true")
        device.add_command("gw", reboot=True)
        await offer(server, "gw")
    elif why == "callback":
        device.settings["callbacks"] = [{"url": f"http://127.0.0.1:{free_port()}/"}]
        await offer(server, "gw")
    elif why == "listener":
        keys = {"address": "127.0.0.1", "port": free_port(), "allow": ["127.0.0.1"]}
        device.settings["callback_listener"] = keys
    elif why == "short pause":
        device.settings["server"]["poll_interval"] = "9s"
    else:
        unit.program("systemd-run", "exit 1")
    async with unit.started() as serving:
        await unit.assert_awake(serving)
    assert not unit.alarms


async def test_the_server_hears_of_a_wait_only_once(unit, device, server):
    device.add("node", id=None, discover=sh("exit 1"), handler="file", path="{id}.bin")
    await offer(server, "gw", "n1")
    await unit.until_asleep()

    await unit.ask("/v1/retry", "POST")

    assert (len(server.system_reports), len(server.update_reports)) == (2, 1)


async def test_a_client_that_stays_keeps_it_awake(unit):
    with unit.knock("/v1/events") as connection:
        async with unit.started() as serving:
            await asyncio.to_thread(connection.recv, 1)
            await unit.assert_awake(serving)
            connection.close()
            assert await serving


async def test_a_client_that_comes_as_the_timer_is_set_is_answered(unit, device):
    unit.program("systemd-run", "touch setting; until [ -e go ]; do sleep 0.01; done")
    async with unit.started() as serving:
        await eventually((device.folder / "setting").exists)
        with connect(unit.path, 60) as connection:
            await eventually(lambda: unit.daemon._door.occupied)
            (device.folder / "go").touch()
            await unit.assert_awake(serving)
            connection.sendall(b"GET /v1/status HTTP/1.0\r\n\r\n")
            assert (await _answer(connection))["daemon"]


async def test_a_client_that_comes_as_it_exits_is_left_to_the_next_agent(unit):
    with unit.knock("/v1/status") as first:
        async with unit.started() as serving:
            await _answer(first)
            await unit.daemon.interrupts.stopping.wait()
            late = unit.knock("/v1/pause", "POST")
            assert await serving
    with late:
        async with unit.started():
            assert (await _answer(late))["message"].startswith("paused")


async def test_a_request_that_nobody_took_counts_as_no_daemon(unit):
    asking = asyncio.create_task(asyncio.to_thread(Client(unit.path).get, "/v1/status"))
    knocked, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_reader(unit.listener, knocked.set)
    await knocked.wait()
    loop.remove_reader(unit.listener)
    unit.listener.close()
    with pytest.raises(NoDaemonError):
        await asking


@pytest.mark.parametrize("matching", [True, False])
async def test_a_passed_socket_is_used_if_configured_and_reaches_no_child(unit, device, matching):
    device.modules["gw"] = {"id": "gw", "type": "gw"}
    probe = "env > seen; readlink /proc/self/fd/3 >> seen; echo 1"
    device.modules["gw"]["version_command"] = sh(probe)
    if not matching:
        device.settings["socket"] = device.folder / "other.sock"
    script = (
        f"import os; os.dup2({unit.listener.fileno()}, 3);"
        "os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS='1');"
        "import agent.daemon.sleep as s, agent.cli.main as cli; s.LINGER = 0.02; cli.main()"
    )
    options = {"command": (sys.executable, "-c", script), "pass_fds": [unit.listener.fileno()]}
    async with device.daemon(**options) as daemon:
        if not matching:
            await eventually(lambda: "the next poll" in device.log)
            assert "set ListenStream" in device.log
            daemon.send_signal(signal.SIGTERM)
        assert await daemon.wait() == (sleep.EXIT_ASLEEP if matching else 0)
    seen = (device.folder / "seen").read_text()
    assert ("LISTEN_" in seen, "socket:" in seen) == (False, False)
    assert unit.path.is_socket()
