import os

from agent.control.metrics import render_metrics
from agent.host.files import stamp_of
from tests.support.control import running_daemon
from tests.support.device import eventually
from tests.support.releases import offer


def samples(text):
    return dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))


async def test_metrics_tell_the_outcome_and_a_name_cannot_break_their_format(device, server):
    device.add_command("gw")
    device.break_step("install", "gw")
    await offer(server, "gw")
    async with running_daemon(device) as api:
        status = await api.at_rest()
        metrics = samples(await api.get("/metrics"))

    info = 'soup_agent_last_update_info{name="Release",version="2.0",outcome="failed"}'
    assert metrics[info] == metrics['soup_agent_phase{phase="idle"}'] == "1"
    assert metrics["soup_agent_last_update_code"] == "32"
    assert int(metrics["soup_agent_last_check_timestamp_seconds"]) > 1_700_000_000
    assert r'gateway_id="a \"b\" \\ c"' in render_metrics(status, 'a "b" \\\nc', live=False)


async def test_the_textfile_follows_changes_and_idle_polls_write_nothing(
    device, server, monkeypatch
):
    monkeypatch.setattr("agent.control.metrics._FILE_PAUSE", 0.01)
    device.add("gw")
    device.settings["metrics_file"] = "agent.prom"
    device.settings["server"]["poll_interval"] = "50ms"
    file = device.folder / "agent.prom"

    def stamps():
        return {
            p: stamp_of(p) for p in (file, *device.state.glob("*.db"), *device.state.glob("*-wal"))
        }

    umask = os.umask(0o077)
    try:
        async with running_daemon(device) as api:
            await api.post("/v1/pause")
            await eventually(lambda: file.exists() and "paused 1\n" in file.read_text())
            before, checked = stamps(), (await api.until(lambda s: s["last_check"]))["last_check"]

            await api.until(lambda status: status["last_check"] > checked)
            polls = len(server.system_reports)
            await server.until(lambda: len(server.system_reports) > polls + 2)

            assert stamps() == before
    finally:
        os.umask(umask)
    assert file.stat().st_mode & 0o777 == 0o644


async def test_an_unwritable_textfile_stops_nothing(device, server):
    device.add_file("gw")
    device.settings["metrics_file"] = "later/agent.prom"
    await offer(server, "gw")
    async with running_daemon(device) as api:
        assert (await api.at_rest())["last_update"]["phase"] == "succeeded"
        (device.folder / "later").mkdir()
        await api.post("/v1/pause")
        await eventually((device.folder / "later/agent.prom").exists)
