import asyncio
import socket
import time

from agent.control import events
from tests.support.control import running_daemon
from tests.support.device import eventually
from tests.support.releases import image, offer, statuses


async def test_the_stream_follows_a_download_to_its_outcome(device, server):
    device.add_file("gw")
    device.settings["policy"] = {"bandwidth_limit": "200kB"}
    async with running_daemon(device) as api:
        await api.at_rest()
        await offer(server, image("gw", content=b"x" * 1_000_000))
        server.inject("cdn", rate=200_000, stall_after=300_000)
        await api.post("/v1/resume")

        async for status in api.statuses():
            if (download := status["download"]) and download["seconds_left"]:
                break
        assert 0 < download["done"] < download["size"] == 1_000_000
        assert download["rate"] > 0
        await api.post("/v1/cancel")
        async for status in api.statuses():
            if status["last_update"]:
                break
        assert (status["phase"], status["download"]) == ("idle", None)


async def test_a_burst_of_changes_is_thinned_out_and_ends_with_the_latest(device):
    device.add("gw")
    async with running_daemon(device) as api:
        await api.at_rest()
        start, stream = time.monotonic(), api.statuses()
        await anext(stream)
        for number in range(1, 101):
            api.daemon.activity.begin_step("counting", number, 100)
            await asyncio.sleep(0.005)

        seen = [await anext(stream)]
        while seen[-1]["step"]["number"] < 100:
            seen.append(await anext(stream))
        assert len(seen) <= (time.monotonic() - start) * 5


async def test_a_stuck_listener_holds_nothing_up_and_loses_its_place(device, server, monkeypatch):
    monkeypatch.setattr(events, "MAX_LISTENERS", 1)
    monkeypatch.setattr(events, "PAUSE", 0.01)
    device.add_file("gw")
    async with running_daemon(device) as api:
        await api.at_rest()
        activity = api.daemon.activity
        watchers = len(activity.watchers)

        async def get_stuck(listener):
            listener.connect(str(device.state / "control.sock"))
            listener.sendall(b"GET /v1/events HTTP/1.0\r\n\r\n")
            await eventually(lambda: len(activity.watchers) > watchers)
            activity.begin_step("more than a socket holds" * 100_000, 1, 1)
            await asyncio.to_thread(listener.recv, 10_000, socket.MSG_WAITALL)

        with socket.socket(socket.AF_UNIX) as listener:
            await get_stuck(listener)
            assert "listeners" in (await api.get("/v1/events", expect=503))["message"]
            await offer(server, "gw")
            await api.post("/v1/check")
            assert statuses(server) == ["FINISHED"]
        await eventually(lambda: len(activity.watchers) == watchers)

        await api.at_rest()
        monkeypatch.setattr(events, "WRITE_TIMEOUT", 0.5)
        with socket.socket(socket.AF_UNIX) as listener:
            await get_stuck(listener)
            await eventually(lambda: len(activity.watchers) == watchers)
