"""A cancel or a pause that arrives while a round is running."""

import asyncio

import pytest

from agent.domain.errors import AgentError, WaitError
from tests.support.control import gate
from tests.support.device import NEW, OLD, eventually, traced
from tests.support.releases import image, offer, reported_versions, statuses

SIZE = 4_000_000


@pytest.fixture
def stalled_download(device, server):
    device.add_file("gw")

    async def begin(agent):
        await offer(server, image("gw", content=b"x" * SIZE))
        server.inject("cdn", stall_after=SIZE * 3 // 4)
        round_ = asyncio.create_task(agent.check())
        await eventually(
            lambda: (agent.round.recorder.activity.snapshot()["download"] or {}).get("done")
        )
        return round_

    return begin


async def test_a_cancel_stops_a_download(device, server, stalled_download):
    async with device.agent() as agent:
        round_ = await stalled_download(agent)
        await agent.steering.cancel()
        assert (await round_)["phase"] == "canceled"

    assert server.artifact_bytes_sent < SIZE
    assert (device.contents(), statuses(server)) == ({"gw": OLD}, ["CANCELED"])
    assert await device.check() is None


async def test_a_pause_stops_a_download_and_resume_keeps_what_had_arrived(
    device, server, stalled_download
):
    async with device.agent() as agent:
        round_ = await stalled_download(agent)
        await agent.steering.pause()
        with pytest.raises(WaitError, match="paused"):
            await round_
        await agent.steering.resume()

    assert (await device.check())["phase"] == "succeeded"
    assert "Range" in server.requests_to("cdn")[-1].headers


async def test_a_cancel_while_installing_rolls_every_module_back(device, server):
    device.add_file("gw")
    device.add_command("pump", install=traced("install", f'cp "$SOUP_ARTIFACT" pump.bin; {gate()}'))
    await offer(server, "gw", "pump")
    async with device.agent() as agent:
        round_ = asyncio.create_task(agent.check())
        await eventually(lambda: device.contents() == {"gw": NEW, "pump": NEW})

        with pytest.raises(AgentError, match="too late to reject"):
            await agent.steering.reject()
        await agent.steering.cancel()
        (device.folder / "go").touch()

        assert (await round_)["phase"] == "canceled"
    old = {"gw": OLD, "pump": OLD}
    assert (device.contents(), statuses(server)) == (old, ["CANCELED"])
    assert reported_versions(server.final_reports[0]) == old
    assert reported_versions(server.system_reports[-1]) == old


async def test_a_cancel_after_the_commit_point_is_refused(device, server):
    device.add_command("gw", commit=traced("commit", gate()))
    await offer(server, "gw")
    async with device.agent() as agent:
        round_ = asyncio.create_task(agent.check())
        await eventually(lambda: "commit gw" in device.trace)

        with pytest.raises(AgentError, match="too late to cancel"):
            await agent.steering.cancel()
        (device.folder / "go").touch()

        assert (await round_)["phase"] == "succeeded"
        with pytest.raises(AgentError, match="no update is open"):
            await agent.steering.cancel()
    assert (device.contents(), statuses(server)) == ({"gw": NEW}, ["FINISHED"])
    assert reported_versions(server.system_reports[-1]) == {"gw": NEW}
