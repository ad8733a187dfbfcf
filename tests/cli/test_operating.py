"""The operator's commands, as processes, with and without a daemon."""

import asyncio
import json
import os
import pty
import signal
import sys
from itertools import groupby, pairwise

import pytest

from agent.cli.client import Client
from agent.domain.errors import TryLaterError, WaitError
from agent.host.unix_sockets import listen
from tests.support.control import conform_status, gate, running_daemon
from tests.support.device import NEW, OLD, eventually, traced
from tests.support.releases import image, offer, statuses
from tests.support.scripted_http import scripted_server


async def read_until(stream, text):
    seen = ""
    async with asyncio.timeout(60):
        while text not in seen:
            data = await stream.read(65536)
            assert data, seen
            seen += data.decode(errors="replace")
    return seen


@pytest.fixture
async def listener(device):
    async with scripted_server() as listener:
        listener.on("/hook", b"")
        device.settings["callbacks"] = [{"url": f"{listener.url}/hook", "account_name": "1-1"}]
        yield listener


async def test_an_update_waits_for_consent_across_a_restart_then_shows_bars_and_calls_back(
    device, server, listener
):
    device.add_file("gw")
    device.settings["policy"] = {"consent": "download"}

    def describe(document):
        document["_recipe"]["description"] = "Quieter [bold]pumps\x1b[2J"

    recipe = await offer(server, image("gw", content=b"x" * 2**21), edit=describe)
    server.inject("cdn", rate=2**19, stall_after=2**19)
    async with device.daemon():
        await server.until(lambda: server.update_reports)

    screen, terminal = pty.openpty()
    reader = asyncio.StreamReader()
    transport, _ = await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(screen, "rb")
    )
    env = {"TERM": "xterm", "COLUMNS": "100"}
    watch = await device.start("status", "--watch", stdout=terminal, stderr=terminal, env=env)
    try:
        shown = await read_until(reader, NEW + "  file")
        for fact in (
            "not running",
            "awaiting consent",
            "Quieter [bold]pumps",
            "2.0 MiB",
            "no reboot",
        ):
            assert fact in shown
        assert "\x1b[2J" not in shown

        async with running_daemon(device) as api:
            assert (await api.at_rest())["phase"] == "awaiting_consent"
            assert server.artifact_bytes_sent == 0
            await read_until(reader, "the daemon is running")
            assert (await device.cli("approve", recipe.id)).stdout == "approved Release 2.0\n"

            assert "/s, " in await read_until(reader, " left")
            server.clear_faults()
            await read_until(reader, "succeeded")
            await server.until(lambda: statuses(server) == ["FINISHED"])
            await eventually(lambda: listener.requests[-1].json["type"] == "upgradeFinished")
        # The kill may have come between a delivery and its record, which repeats it.
        heard = [kind for kind, _ in groupby(r.json["type"] for r in listener.requests)]
        assert heard == ["newFirmware", "upgradeScheduled", "upgradeProgress", "upgradeFinished"]
        watch.send_signal(signal.SIGINT)
        assert await watch.wait() == 0
    finally:
        if watch.returncode is None:
            watch.kill()
            await watch.wait()
        transport.close()
        os.close(terminal)


async def test_status_has_the_same_keys_either_way_and_loads_nothing_heavy(device):
    device.add("gw")
    traced_imports = (sys.executable, "-X", "importtime", "-m", "agent")
    alone = await device.cli("status", "--json", command=traced_imports)
    assert not device.state.exists()
    async with running_daemon(device):
        served = await device.cli("status", "--json", command=traced_imports)

    assert [conform_status(r.json)["daemon"] for r in (alone, served)] == [False, True]
    imported = {line.split("|")[-1].strip() for line in (alone.stderr + served.stderr).splitlines()}
    assert "click" in imported
    assert not imported & {"pydantic", "aiohttp", "rich", "asyncio"}


async def test_watching_in_a_pipe_gives_one_json_object_a_change(device):
    device.add("gw")
    async with running_daemon(device) as api:
        await api.at_rest()
        watch = await device.start("status", "--watch", "--json")
        try:
            seen = [json.loads(await watch.stdout.readline())]
            await api.post("/v1/pause")
            while not seen[-1]["paused"]:  # the round that the pause sets off may show first
                seen.append(conform_status(json.loads(await watch.stdout.readline())))
            assert not seen[0]["paused"]
            assert all(earlier != later for earlier, later in pairwise(seen))
        finally:
            watch.kill()
            await watch.wait()


async def test_check_follows_the_daemon_and_exits_with_the_outcome(device, server):
    device.add_command("gw", install=traced("install", f"{gate()}; false"))
    async with running_daemon(device) as api:
        await api.at_rest()
        await offer(server, "gw")
        check = await device.start("check", "--json")
        assert "\x1b" not in await read_until(check.stderr, "install")
        await eventually(lambda: "install gw" in device.trace)
        (device.folder / "go").touch()
        stdout, _ = await check.communicate()
        assert (check.returncode, json.loads(stdout)["update"]["phase"]) == (1, "failed")

        history = await device.cli("history", "--json")
        assert history.json == [json.loads(stdout)["update"]]
        server.outage = True
        assert (await device.cli("check")).code == 75
        refused = await device.cli("cancel")
        assert (refused.code, refused.stderr) == (1, "soup-agent: no update is open\n")


@pytest.mark.parametrize(
    ("command", "version", "report"), [("approve", NEW, "FINISHED"), ("reject", OLD, "CANCELED")]
)
async def test_a_timer_user_decides_without_a_daemon(device, server, command, version, report):
    device.add_file("gw")
    device.settings["policy"] = {"consent": "install"}
    await offer(server, "gw")
    with pytest.raises(WaitError):
        await device.check()
    requests = len(server.requests)

    assert (await device.cli(command)).code == 0

    assert len(server.requests) == requests
    phase = (await device.cli("status", "--json")).json["phase"]
    assert phase == {"approve": "waiting", "reject": "idle"}[command]
    await device.check()
    assert (device.contents(), statuses(server)) == ({"gw": version}, [report])


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.0 200 OK\r\n\r\n{", b"HTTP/1.0 500 X\r\n\r\n[]"])
async def test_a_daemon_that_dies_while_answering_is_not_taken_for_absent(tmp_path, reply):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply)
        writer.close()

    async with await asyncio.start_unix_server(answer, sock=listen(tmp_path / "s")):
        with pytest.raises(TryLaterError, match="no proper answer"):
            await asyncio.to_thread(Client(tmp_path / "s").post, "/v1/pause")
