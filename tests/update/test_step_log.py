"""What `logs` knows of an update."""

import asyncio
import json
import os

import pytest

from agent.domain.errors import AgentError, StepError
from agent.host.process import run
from agent.host.transcript import KEPT
from agent.simulator import Script
from agent.store import step_logs
from agent.store.layout import StateFolder
from agent.store.step_logs import log_file, read_log
from agent.update.step_log import keeping_log, logged_step
from tests.support.control import gate, running_daemon
from tests.support.device import eventually, sh
from tests.support.releases import offer


def commands(log, name):
    return [c for step in log["steps"] if step["name"] == name for c in step["commands"]]


@pytest.fixture
def alone(tmp_path, monkeypatch):
    """A log with no update around it."""
    monkeypatch.setattr(step_logs, "_find", lambda *_: {"id": "u"})
    return keeping_log(log_file(StateFolder(tmp_path), "u"), [tmp_path / "secret"])


async def test_long_output_keeps_its_start_and_end_and_probes_and_scripts_show(device, server):
    flasher = sh("echo node 17 sent NAK >&2; seq 1 100000; exit 3")
    device.add_command("gw", install=flasher, version_command=["cat", "gw.bin"])
    await offer(server, "gw", scripts=[Script("preinstall", b"echo draining", "drain.sh")])
    await device.check()

    log = read_log(device.state)

    (install,) = commands(log, "install of gw")
    assert install["exit_code"] == 3
    assert install["output"].startswith("node 17 sent NAK\n1\n2\n")
    assert install["output"].endswith("\n99999\n100000")
    assert " bytes left out …]\n" in install["output"]
    assert len(install["output"]) < 2 * KEPT + 50
    assert [step["result"] for step in log["steps"]][:4] == ["done", "done", "failed", "done"]
    assert commands(log, "script drain.sh")[0]["output"] == "draining"
    (probe,) = commands(log, "version check after the rollback")
    assert (probe["command"], probe["output"]) == ("cat gw.bin", "1.0")


async def test_no_secret_reaches_the_log_the_history_or_the_server(device, server):
    file = device.folder / device.settings["server"]["auth"]["client_secret_file"]
    script = f'cat {file}; echo " refused $2"; exit 1'
    device.add_command("gw", install=[*sh(script), "flash", "--password", "hunter22"])
    await offer(server, "gw")

    entry = await device.check()

    (stored,) = (device.state / "logs").iterdir()
    for text in (stored.read_text(), json.dumps(entry), json.dumps(server.final_reports)):
        assert "refused ***" in text
        assert "hunter22" not in text
        assert file.read_text().strip() not in text


@pytest.mark.parametrize(
    "command",
    [("run", "--once"), ("check", "--dry-run"), ("doctor", "--json"), ("modules",)],
    ids=" ".join,
)
async def test_no_secret_comes_from_a_probe_outside_an_update(device, server, command):
    file = device.folder / device.settings["server"]["auth"]["client_secret_file"]
    probe = sh(f'echo "refused $(cat {file}) $BUS_TOKEN" >&2; exit 1')
    device.add_command("gw", version_command=probe)
    device.modules["pumps"] = {"type": "pump", "discover": probe}

    result = await device.cli(*command, env={"BUS_TOKEN": "hunter22"})

    told = result.stdout + result.stderr + json.dumps(server.system_reports)
    assert "refused *** ***" in told
    assert "hunter22" not in told
    assert file.read_text().strip() not in told


async def test_a_log_that_cannot_be_written_fails_no_update(device, server):
    device.add_command("gw")
    device.state.mkdir()
    (device.state / "logs").write_text("in the way")
    await offer(server, "gw")

    assert (await device.check())["phase"] == "succeeded"
    assert read_log(device.state)["steps"] == []


async def test_an_update_is_found_by_its_id_its_recipe_or_its_version(device, server):
    device.add_command("gw")
    await offer(server, "gw")
    first = await device.check()
    await offer(server, "gw", version="3.0")
    second = await device.check()

    assert read_log(device.state)["update"] == second
    for name in (first["id"][:8], first["recipe_id"], "2.0"):
        assert read_log(device.state, name)["update"] == first
    with pytest.raises(AgentError, match="no update is called"):
        read_log(device.state, "../state.db")


async def test_the_daemon_shows_what_a_running_command_has_printed(device, server):
    device.add_command("gw", install=sh(f"echo erasing; {gate()}"))
    await offer(server, "gw")
    async with running_daemon(device) as api:
        await eventually(lambda: '"erasing"' in json.dumps(read_log(device.state)))

        log = await api.get("/v1/logs?update=2.0")
        shown = await device.cli("logs")
        await api.get("/v1/logs?update=other", expect=409)

    assert (log["update"]["phase"], log["steps"][-1]["result"]) == ("installing", None)
    assert shown.stdout.endswith("  | erasing\n")


async def test_steps_at_once_keep_their_commands_apart_and_sync_nothing(
    tmp_path, alone, monkeypatch, no_blocking
):
    syncs = []
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(os, name, syncs.append)

    async def step(name, other):
        with logged_step(name):
            await run(sh(f"touch {name}; {gate(other)}; echo {name}"), cwd=tmp_path, timeout=90)
            await run(["echo", name], timeout=90)

    async with alone:
        await asyncio.gather(step("a", "b"), step("b", "a"))

    log = await asyncio.to_thread(read_log, tmp_path)
    assert [[c["output"] for c in commands(log, name)] for name in "ab"] == [["a"] * 2, ["b"] * 2]
    assert syncs == []


async def test_each_way_for_a_command_to_end_or_to_print(tmp_path, alone):
    (tmp_path / "secret").write_text("hunter22")
    async with alone:
        await run(
            sh("exec >out; echo filed"), cwd=tmp_path, timeout=90, output_file=tmp_path / "out"
        )
        await run(["printenv", "PATH"], timeout=90, private=True)
        await run(sh("printf '\\033[2Jhun\\033[1mter22\\377'"), timeout=90)
        await run(sh(f"printf '%{KEPT - 4}s' ''; cat secret; seq 9999"), cwd=tmp_path, timeout=90)
        for argv, timeout in ((["./absent"], 90), (["sleep", "60"], 0.01)):
            with pytest.raises(StepError):
                await run(argv, timeout=timeout)

    filed, private, coloured, cut, absent, slow = commands(read_log(tmp_path), "between steps")
    assert (filed["output"], coloured["output"]) == ("filed", "***�")
    assert private["output"].startswith("[not kept")
    assert "hunt" not in cut["output"]
    assert absent["error"].startswith("cannot run ./absent")
    assert (slow["exit_code"], slow["error"]) == (None, "timed out after 0.01s")
