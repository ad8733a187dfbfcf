"""SWUpdate with a real U-Boot environment, which boot scripts act on."""

import asyncio
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from agent.artifacts.stream import outage
from agent.domain.errors import Cause, WaitError
from tests.artifacts.site import MIB, Reply, open_site
from tests.handlers.outcomes import assert_failed, fail_health
from tests.handlers.rigs import settle
from tests.handlers.rigs.swupdate import InPlaceRig, SwupdateRig
from tests.support.device import NEW, OLD, eventually, sh
from tests.support.releases import image, offer, statuses
from tests.support.streams import served, streamed_swu
from tests.support.tools import require

pytestmark = pytest.mark.system

AT_REST = {"bootcount": "0", "upgrade_available": "0", "ustate": "0"}
# As the Raspberry Pi example of meta-swupdate-boards, with one variable that only the image knows.
BOOTENV = {slot.lower(): {"slot": slot, "ustate": 1, "roothash": "ab12"} for slot in "AB"}


class UBoot:
    """An environment in a file, which only programs started through `prefix` find."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "etc").mkdir(parents=True)
        self._config = folder / "etc/fw_env.config"
        self._config.write_text(f"{folder}/env.bin 0 0x4000\n")
        text = "".join(f"{name}={value}\n" for name, value in ({"slot": "A"} | AT_REST).items())
        make = [require("mkenvimage"), "-s", "0x4000", "-o", folder / "env.bin", "-"]
        subprocess.run(make, input=text, text=True, check=True)
        mount = f'mount -t overlay -o lowerdir={folder}/etc:/etc none /etc && exec "$@"'
        self.prefix = ["unshare", "--mount", *sh(mount), "sh"]
        for tool in ("fw_printenv", "fw_setenv"):
            (folder / tool).write_text(f'#!/bin/sh\nexec {require(tool)} -c {self._config} "$@"\n')
            (folder / tool).chmod(0o755)

    @property
    def env(self):
        lines = subprocess.check_output(self.folder / "fw_printenv", text=True).splitlines()
        return dict(line.split("=", 1) for line in lines)

    def set(self, name, value):
        subprocess.run([self.folder / "fw_setenv", name, value], check=True)

    def setting(self, trial):
        lines = f"slot={{slot}}\\nbootcount=0\\nupgrade_available={trial}\\n"
        return sh(f"printf '{lines}' | fw_setenv -s /dev/stdin")


class CountingRig(SwupdateRig):
    """A board with U-Boot's boot counter. Its commands know nothing of SWUpdate's variables."""

    def __init__(self, device, uboot):
        super().__init__(device, "gw")
        self.uboot = uboot

    def set_up(self):
        super().set_up()
        self.table.update(
            next_slot=["fw_printenv", "-n", "slot"],
            activate=self.uboot.setting(1),
            mark_good=self.uboot.setting(0),
            mark_bad=None,
        )

    def reboot(self):
        (self.folder / "running").write_text(self.uboot.env["slot"])


@pytest.fixture
def uboot(device, monkeypatch):
    uboot = UBoot(device.folder / "uboot")
    monkeypatch.setenv("PATH", f"{uboot.folder}:{os.environ['PATH']}")
    return uboot


@pytest.fixture(params=["alone", "daemon"])
def connect(request, uboot):
    """Gives a rig a SWUpdate that works on the environment."""
    daemons = []

    async def connect(rig):
        table = rig.table
        table["program"] = [*uboot.prefix, *table["program"], "-B", "uboot"]
        if request.param == "daemon":
            argv = [*table["program"], "-k", table["key"], "-H", table["hardware"]]
            argv += ["--accepted-select", "stable,a", "--accepted-select", "stable,b"]
            env = os.environ | {"TMPDIR": folder, "RUNTIME_DIRECTORY": folder}
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            daemons.append(await asyncio.to_thread(subprocess.Popen, argv, env=env, **quiet))
            path = Path(folder, "sockinstctrl")
            await eventually(path.exists)
            table.update(daemon_socket=path, key=None, hardware=None)
            table["program"] = [require("swupdate-client")]
        return rig

    with tempfile.TemporaryDirectory(prefix="soup-swupdate-") as folder:
        yield connect
        for daemon in daemons:
            daemon.kill()
            daemon.wait()


@pytest.fixture
async def gateway(device, uboot, connect):
    with CountingRig(device, uboot) as rig:
        yield await connect(rig)


@pytest.fixture
async def app(device, connect):
    with InPlaceRig(device, "gw") as rig:
        yield await connect(rig)


async def test_an_image_that_switches_by_itself_is_on_trial_first(gateway, uboot, device, server):
    # Whenever the power fails, the environment is one of those that `activate` finds or leaves.
    gateway.table["activate"][-1] = f"fw_printenv >> seen; {gateway.table['activate'][-1]}"
    await offer(server, image("gw", content=gateway.build(bootenv=BOOTENV)))

    with pytest.raises(WaitError, match="reboot"):
        await device.check()

    seen = [w for w in (device.folder / "seen").read_text().split() if w[:4] in ("slot", "upgr")]
    assert seen == ["slot=A", "upgrade_available=0", "slot=B", "upgrade_available=1"]
    on_trial = {"slot": "B", "roothash": "ab12", "upgrade_available": "1", "ustate": "1"}
    assert uboot.env == AT_REST | on_trial

    gateway.reboot()
    await device.check()

    assert uboot.env == AT_REST | {"slot": "B", "roothash": "ab12"}
    assert statuses(server) == ["FINISHED"]


async def test_a_streamed_image_sets_its_variables_only_once_it_is_complete(
    gateway, uboot, device, server, monkeypatch
):
    monkeypatch.setattr(outage, "patience_in_outage", lambda streamed_for, timeout: 0)
    gateway.table["stream"], root = True, os.urandom(5 * MIB)
    content = streamed_swu(gateway, root, bootenv='bootenv = ({ name = "slot"; value = "SLOT"; });')
    async with open_site() as site:
        device.add_command("pump", backup=sh("fw_printenv slot upgrade_available ustate > trace"))
        await offer(server, served(site, device.folder, content), "pump")
        site.script = [Reply(), Reply(), Reply(drop_after=len(content) - 1)]
        site.usual = Reply(status=503)
        with pytest.raises(WaitError, match="begin anew"):
            await device.check()
        assert gateway.slot("B").stat().st_size > MIB
        assert uboot.env == AT_REST | {"slot": "A"}
        site.usual = Reply()
        with pytest.raises(WaitError, match="reboot"):
            await device.check()
    assert device.trace[:3] == ["slot=A", "upgrade_available=0", "ustate=0"]
    assert uboot.env == AT_REST | {"slot": "B", "upgrade_available": "1", "ustate": "1"}
    gateway.reboot()

    await device.check()

    assert (uboot.env, statuses(server)) == (AT_REST | {"slot": "B"}, ["FINISHED"])


async def test_a_rollback_ends_the_trial_before_the_old_slot_boots(gateway, uboot, device, server):
    fail_health(device)
    await offer(server, *gateway.images())
    for _ in range(2):
        gateway.reboot()
        with pytest.raises(WaitError, match="reboot"):
            await device.check()

    assert (gateway.running, uboot.env) == ("B", AT_REST | {"slot": "A"})


async def test_a_fallback_is_cleared_once_it_is_dealt_with(gateway, uboot, device, server):
    await offer(server, *gateway.images())
    with pytest.raises(WaitError, match="reboot"):
        await device.check()
    uboot.set("slot", "A")
    uboot.set("ustate", "3")

    assert (await device.check())["code"] == 43
    assert uboot.env == AT_REST | {"slot": "A"}


async def test_a_failed_install_does_not_call_for_the_rescue_system(gateway, uboot, device, server):
    await offer(server, image("gw", content=gateway.build(script="exit 1", bootenv=BOOTENV)))

    assert_failed(await device.check(), Cause.INSTALL, "preinstall")
    assert uboot.env == AT_REST | {"slot": "A"}


@pytest.mark.parametrize(("ustate", "bootenv"), [("0", None), ("1", None), ("0", {"ustate": 1})])
async def test_an_image_in_place_starts_and_ends_no_trial(
    app, uboot, device, server, ustate, bootenv
):
    uboot.set("ustate", ustate)
    before = uboot.env
    await offer(server, image("gw", content=app.build(bootenv={None: bootenv})))

    await settle(device, app)

    assert (app.version(), uboot.env) == (NEW, before)


async def test_a_failure_in_place_leaves_no_marker(app, uboot, device, server):
    app.table.update(initial_artifact=None, rollback=["true"])
    before = uboot.env
    await offer(server, image("gw", content=app.build(script="exit 1")))

    await settle(device, app)

    assert (app.version(), statuses(server), uboot.env) == (OLD, ["ERROR"], before)
