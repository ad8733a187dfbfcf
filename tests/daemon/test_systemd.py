"""What the agent says on systemd's socket. The container testbed has a real systemd listen."""

import asyncio
import socket
import threading
import uuid

import pytest

from agent.daemon import systemd
from agent.store.database import open_database
from agent.store.layout import StateFolder
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts
from tests.support.device import eventually


@pytest.fixture
async def heard(monkeypatch):
    messages, name = [], f"soup-test-{uuid.uuid4().hex}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        loop.add_reader(listener, lambda: messages.append(listener.recv(65536).decode()))
        yield messages
        loop.remove_reader(listener)


async def alive():
    pass


def statuses(heard):
    return [message for message in heard if message.startswith("STATUS=")]


async def test_the_daemon_is_ready_while_the_server_is_down(device, server, heard):
    device.add_file("gw")
    # The status is sent once a second, and would miss a short wait.
    device.settings["server"]["retry"] = {"initial": "10m", "max": "10m", "attempts": 1}
    server.outage = True
    async with device.daemon() as daemon:
        await eventually(lambda: "READY=1" in heard)
        await eventually(lambda: any("the last check failed" in s for s in statuses(heard)))
        daemon.terminate()
        assert await daemon.wait() == 0


async def test_a_hung_database_thread_starves_the_watchdog(tmp_path, heard):
    freed = threading.Event()
    async with (
        open_database(StateFolder(tmp_path)) as database,
        systemd.supervised(Activity(), Interrupts(), database.ping),
    ):
        await eventually(lambda: heard.count("WATCHDOG=1") > 2)
        entered = threading.Event()
        hang = asyncio.create_task(database.transact(lambda _: (entered.set(), freed.wait(60))))
        await eventually(entered.is_set)
        await asyncio.sleep(0.05)
        heard.clear()
        await asyncio.sleep(0.2)
        while_hung = list(heard)
        freed.set()
        await hang
        await eventually(lambda: "WATCHDOG=1" in heard)
    assert "WATCHDOG=1" not in while_hung


async def test_a_stop_is_delayed_only_for_a_running_step(heard):
    idle, busy = Interrupts(), Interrupts()
    async with systemd.supervised(Activity(), idle, alive):
        idle.stop()
        await eventually(lambda: "STOPPING=1" in heard[:-1])
    assert not any("EXTEND" in message for message in heard)

    with busy.changing_modules():
        async with systemd.supervised(Activity(), busy, alive):
            busy.stop()
            await eventually(lambda: any("EXTEND_TIMEOUT_USEC=" in message for message in heard))


async def test_a_burst_of_changes_gives_one_status_with_the_last(heard, monkeypatch):
    monkeypatch.setattr(systemd, "STATUS_PAUSE", 0.01)
    activity = Activity()
    async with systemd.supervised(activity, Interrupts(), alive):
        await eventually(lambda: statuses(heard))
        activity.enter("rolling_back")
        for number in range(1, 101):
            activity.begin_step("rollback of pump", number, 100)
        await eventually(lambda: len(statuses(heard)) > 1)
    assert statuses(heard) == [
        "STATUS=idle",
        "STATUS=rolling back: rollback of pump (step 100 of 100)",
    ]


def test_an_outage_stays_in_the_status_until_an_update_has_news():
    activity = Activity()
    activity.last_error = "no route to host"
    activity.begin_round()
    assert systemd.status_line(activity) == "idle; no route to host"
    activity.enter("downloading")
    assert systemd.status_line(activity) == "downloading"


def test_a_line_break_in_an_error_gives_systemd_no_order():
    activity = Activity()
    activity.wait("the last check failed", None)
    activity.last_error = "busy\nREADY=1"
    assert systemd.status_line(activity).endswith("the last check failed; busy READY=1")


async def test_a_systemd_that_does_not_listen_is_no_error(monkeypatch, tmp_path):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    pings = []

    async def ping():
        pings.append(1)

    monkeypatch.setenv("WATCHDOG_USEC", "4000")
    async with systemd.supervised(Activity(), Interrupts(), ping) as ready:
        ready()
        await eventually(lambda: len(pings) > 2)
