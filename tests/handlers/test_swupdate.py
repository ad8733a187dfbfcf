"""What is particular to SWUpdate: images without slots, its daemon, and its keys."""

import asyncio
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from agent.daemon.configuration import read_configuration
from agent.doctor.device import check_reboot, run_check
from agent.domain.errors import Cause, ConfigError
from tests.handlers.outcomes import assert_failed, assert_succeeded, fail_health, update
from tests.handlers.rigs import settle
from tests.handlers.rigs.swupdate import InPlaceRig, SwupdateRig
from tests.support.device import NEW, OLD, eventually, sh, traced
from tests.support.releases import image, offer, statuses
from tests.support.swu import SwuBuilder
from tests.support.tools import require


@pytest.fixture
def app(device):
    with InPlaceRig(device, "gw") as rig:
        rig.table["health"] = traced("health")
        yield rig


@pytest.fixture
async def daemon_socket(app):
    options = app.swu.options
    argv = [*options["program"], "-k", options["key"], "-H", options["hardware"]]
    with tempfile.TemporaryDirectory(prefix="soup-swupdate-") as folder:
        env = os.environ | {"TMPDIR": folder, "RUNTIME_DIRECTORY": folder}
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        daemon = await asyncio.create_subprocess_exec(*argv, env=env, **quiet)
        try:
            path = Path(folder, "sockinstctrl")
            await eventually(path.exists)
            yield path
        finally:
            daemon.kill()
            await daemon.wait()


def use_daemon(app, path):
    app.table.update(daemon_socket=path, key=None, hardware=None)
    app.table["program"] = [require("swupdate-client")]


def message(server):
    return server.final_reports[-1]["messages"][0]


async def test_the_previous_image_is_the_way_back(app, device, server):
    await offer(server, *app.images())
    await device.check()
    assert (app.version(), statuses(server)) == (NEW, ["FINISHED"])

    device.break_step("health", "gw")
    await offer(server, *app.images("3.0"), version="3.0")
    await device.check()
    assert (app.version(), statuses(server)[1:]) == (NEW, ["ERROR"])
    assert "reboot" not in device.trace


async def test_the_first_update_goes_back_to_the_initial_image_across_reboots(app, device, server):
    app.table["reboot"] = True
    device.break_step("health", "gw")
    await offer(server, *app.images())

    await settle(device, app)

    assert (app.version(), statuses(server), device.trace.count("reboot")) == (OLD, ["ERROR"], 2)


async def test_the_initial_image_is_no_way_back_from_a_later_version(app, device, server):
    second = app.build()
    assert_succeeded(await update(device, server, image("gw", content=second)))
    shutil.rmtree(device.state / "cache")
    device.break_step("health", "gw")

    entry = await update(device, server, *app.images("3.0"), version="3.0")
    assert_failed(entry, Cause.DEVICE, "let initial_artifact be that image")

    app.table["initial_artifact"].write_bytes(second)
    assert_failed(await update(device, server, *app.images("4.0"), version="4.0"), Cause.HEALTH)
    assert app.version() == NEW


async def test_commands_can_be_the_way_back(app, device, server):
    app.table.update(
        initial_artifact=None,
        backup=["cp", "gw.bin", "{work_dir}/kept"],
        rollback=["cp", "{work_dir}/kept", "gw.bin"],
    )
    device.break_step("health", "gw")
    await offer(server, *app.images())

    await device.check()

    assert (app.version(), server.final_reports[0]["code"]) == (OLD, 41)


async def test_no_way_back_is_refused_unless_declared(app, device, server):
    app.table["initial_artifact"] = None
    await offer(server, *app.images())
    await device.check()
    assert "irreversible = true" in message(server)
    assert server.artifact_bytes_sent == 0

    app.table["irreversible"] = True
    await offer(server, *app.images())
    await device.check()
    assert (app.version(), statuses(server)) == (NEW, ["ERROR", "FINISHED"])


async def test_a_foreign_signature_is_reported_with_its_reason(app, device, server):
    forged = app.build(swu=SwuBuilder(device.folder / "stranger"))
    await offer(server, image("gw", content=forged))

    await device.check()

    assert (app.version(), statuses(server)) == (OLD, ["ERROR"])
    assert "signature" in message(server).lower()


async def test_a_result_that_swupdate_missed_is_no_failure(app, device, server):
    once_without_result = '"$@" || exit; test -e missed || ! touch missed'
    app.table["program"] = [*sh(once_without_result), "sh", *app.table["program"]]
    await offer(server, *app.images())

    await device.check()

    assert (app.version(), statuses(server)) == (NEW, ["FINISHED"])


async def test_a_daemon_is_not_cut_off(app, device, server, daemon_socket):
    before = daemon_socket.stat().st_ino
    theirs = dict.fromkeys(("TMPDIR", "RUNTIME_DIRECTORY"), str(daemon_socket.parent))
    await offer(server, *app.images())

    assert (await device.cli("run", "--once", env=theirs)).code == 0

    assert (app.version(), daemon_socket.stat().st_ino) == (NEW, before)
    assert not list(daemon_socket.parent.glob("soup-*"))


async def test_an_install_that_the_daemon_carries_on_is_awaited(app, device, server, daemon_socket):
    use_daemon(app, daemon_socket)
    calls, hold, held = (device.folder / name for name in ("calls", "hold", "held"))
    app.table["program"] = [*sh(f'echo "$*" >> {calls}; exec "$@"'), "sh", *app.table["program"]]
    hold.touch()
    slow = app.build(script=f"touch {held}; while test -e {hold}; do sleep 0.05; done")
    await offer(server, image("gw", content=slow))
    async with device.daemon():
        await eventually(held.exists)

    check = asyncio.create_task(device.check())
    await eventually(lambda: calls.read_text().count("/dev/null") >= 3)
    hold.unlink()
    await check

    assert (app.version(), statuses(server)) == (NEW, ["FINISHED"])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"key": "absent.pem"}, "absent.pem is missing"),
        ({"daemon_socket": "sockinstctrl", "key": None, "hardware": None}, "no SWUpdate daemon"),
        ({"running_slot": ["echo", "/dev/sda2"]}, "it must print A or B"),
        ({"running_slot": ["cat", "client-secret"]}, 'printed "***"'),
    ],
)
async def test_a_broken_setup_is_found_before_the_download(device, server, keys, cause):
    with SwupdateRig(device, "gw") as rig:
        rig.table.update(keys)
        await offer(server, *rig.images())
        await device.check()

    assert cause in message(server)
    assert server.artifact_bytes_sent == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slots": {"A": "stable,a"}}, "two slots"),
        ({"slots": {"A": "stable,a", "B": "stable,a"}}, "a selection of its own"),
        ({"slots": {"A": "a", "B": "b"}}, "section of sw-description"),
        ({"mark_good": None}, "needs mark_good"),
        ({"slots": None}, "running_slot needs slots"),
        ({"rollback": ["true"]}, "rollback is for an image without slots"),
        ({"daemon_socket": "sockinstctrl"}, "key is the daemon's own setting"),
    ],
)
def test_keys_that_do_not_go_together_are_named(device, keys, cause):
    with SwupdateRig(device, "gw") as rig:
        rig.table.update(keys)
    with pytest.raises(ConfigError, match=cause):
        read_configuration(device.write_config())


async def test_an_image_that_writes_no_slot_switches_none(device, server):
    with SwupdateRig(device, "gw") as rig:
        application = rig.swu.build(NEW, {device.path("app"): b"new"})
        await offer(server, image("gw", content=application))
        await device.check()

        assert (rig.version(), device.path("app").exists(), device.trace) == (OLD, False, [])
    assert "writes nothing to slot B" in message(server)


@pytest.mark.parametrize(
    ("second", "cause"),
    [("sound", Cause.NONE), ("forged", Cause.INSTALL), ("in place", Cause.BACKUP)],
)
async def test_several_images_share_one_slot_and_one_trial(device, server, second, cause):
    with SwupdateRig(device, "gw") as rig:
        swu = SwuBuilder(device.folder / "stranger") if second == "forged" else rig.swu
        modes = {mode: {device.path(f"app-{mode}"): b"new"} for mode in "ab"}
        where = {"files": modes["b"]} if second == "in place" else {"modes": modes}
        parts = {"1.swu": rig.build(), "2.swu": swu.build(NEW, **where)}
        images = [image("gw", content=content, filename=name) for name, content in parts.items()]

        entry = await update(device, server, *images, rigs=[rig])

        assert entry["code"] == cause, entry["messages"]
        assert (rig.version(), device.trace) == ((OLD, []) if cause else (NEW, ["reboot"]))
        assert [path.stem for path in device.folder.glob("app-*")] == ([] if cause else ["app-b"])


async def test_a_rollback_names_the_image_that_it_cannot_undo(device, server):
    with SwupdateRig(device, "gw") as rig:
        rig.table["irreversible"] = True
        fail_health(device)
        parts = {"1.swu": rig.build(), "2.swu": rig.swu.build(NEW, {device.path("loader"): b"x"})}
        images = [image("gw", content=content, filename=name) for name, content in parts.items()]

        entry = await update(device, server, *images, rigs=[rig])

    assert_failed(entry, Cause.HEALTH)
    assert "2.swu has no twin, and was not rolled back" in str(entry["messages"])


@pytest.mark.parametrize(("probed", "version"), [(False, OLD), (True, NEW)])
async def test_a_slot_that_a_script_writes_needs_a_version_to_prove_it(
    device, server, probed, version
):
    with SwupdateRig(device, "gw") as rig:
        if probed:
            rig.table["version_command"] = sh(f"cd {rig.folder}; cat $(cat running).img")
        modes = {mode: {device.path("app"): b"new"} for mode in "ab"}
        content = rig.swu.build(NEW, modes=modes, script=f"printf {NEW} > {rig.slot('B')}")
        await offer(server, image("gw", content=content))
        await settle(device, rig)

        assert rig.version() == version
    assert probed or "set version_command" in message(server)


async def test_the_doctor_warns_of_a_progress_client_that_reboots(app, device):
    stand_in = device.folder / "swupdate-progress"
    stand_in.write_text("#!/bin/sh\necho; read -r _\n")
    stand_in.chmod(0o755)
    config = await asyncio.to_thread(read_configuration, device.write_config())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    for options, warned in ((["-w"], False), (["-r", "-w"], True), (["--reboot"], True)):
        client = await asyncio.create_subprocess_exec(stand_in, *options, **pipes)
        await client.stdout.readline()
        findings = await asyncio.to_thread(run_check, check_reboot, config)
        await client.communicate(b"\n")

        assert any(f"-r is running (PID {client.pid})" in f.message for f in findings) == warned
