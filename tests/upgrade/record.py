"""Records the updates that a release leaves half done. Run it as root, on that release's code:

    python -m tests.upgrade.record REVISION [NAME ...]

It writes fixtures/REVISION/NAME.json, and never overwrites one. Each recipe updates `pump`, a
command module whose `verify` can be broken, and then `app`, which has the handler in question.
"""

import asyncio
import os
import re
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import structlog

import agent
from agent.domain.errors import WaitError
from agent.simulator import Simulator
from tests.crash.launcher import open_launcher
from tests.support.bundles import pack
from tests.support.device import NEW, OLD, Device, sh, traced
from tests.support.releases import image, offer
from tests.upgrade import snapshot
from tests.upgrade.systems import FIXTURES, KINDS, firmware

# The agent is killed after, or before, the first point of tests/crash/points.py that matches.
# For each kind: one in the install of `app`, and one in its rollback.
_INSIDE = {
    "file": (r"fsync device/\.app\.bin\.soup-new #1", r"fsync device/\.app\.bin\.soup-new #2"),
    # The folders are exchanged, and only the note tells which is which.
    "directory": (r"before rename .*tree\.soup-old", r"before rename .*tree\.soup-new"),
    "deb": (r"run .*dpkg .*--unpack", r"run .*dpkg .*--force-downgrade"),
    "command": (r"run .*cut-install", r"run .*cut-rollback"),
    "rauc": (r"run .*rauc install", r"run .*mark-active rootfs\.0"),
    "swupdate": (r"run .*swupdate .* -i ", r"run .*set-primary A"),
    "swupdate-in-place": (r"run .*swupdate .* -i ", r"run .*swupdate .*initial\.swu"),
    "mender": (r"run directory ArtifactInstall", r"run directory ArtifactRollback"),
}
_WITH_SLOTS = ("rauc", "swupdate")
_VERIFYING, _COMMITTING = r'run .*"verify .* for pump', r'run .*"commit .* for pump'
_BUNDLE = {"copying": r"rename device/state/cache/", "installing": _INSIDE["file"][0]}


class Recording:
    def __init__(self, device, server, rig, launcher):
        self.device, self.server, self.rig, self._launcher = device, server, rig, launcher
        self.recipe = self.action = None

    async def offer(self):
        images = [image("pump", content=firmware(NEW), filename="pump.img", order=1)]
        images += [replace(one, filename="app.img", order=2) for one in _images(self.rig)]
        self.recipe = await self.server.publish(NEW, images, id="leftHalfDone")
        self.action = self.server.offer(self.recipe)

    async def run(self, arguments=("run", "--once"), crash=None):
        """Through its reboots, until it is killed or has ended. Returns the points it passed."""
        device, points = self.device, []
        while True:
            reboots = device.trace.count("reboot")
            run = await self._launcher.run(
                device.folder.parent,
                ["--config", device.write_config(), *arguments],
                env={"TMPDIR": device.folder.with_name("tmp")},
                crash=crash,
            )
            assert "Traceback" not in run.output, run.output
            points += run.points
            if run.died_at or device.trace.count("reboot") == reboots:
                assert run.died_at == (crash and crash["name"]), run.output
                return points
            self.rig.reboot()


def _cut(step, process):
    """Shell code by which the step's program dies half way, as it would in a power cut."""
    return f'test ! -e "${{DPKG_ROOT:+$DPKG_ROOT/../}}cut-{step}" || kill -KILL {process}'


def _images(rig):
    # A signed image must not name the scratch folder. SWUpdate runs in it.
    if rig.table["handler"] == "swupdate" and "slots" in rig.table:
        modes = {s.lower(): {f"{rig.folder.name}/{s}.img": NEW.encode()} for s in "AB"}
        return [image("app", content=rig.swu.build(NEW, modes=modes))]
    if rig.table["handler"] == "swupdate":
        rig.table["initial_artifact"].write_bytes(rig.swu.build(OLD, {"app.bin": OLD.encode()}))
        return [image("app", content=rig.swu.build(NEW, {"app.bin": NEW.encode()}))]
    if rig.table["handler"] == "deb":
        scripts = {"postinst": _cut("install", "$PPID"), "postrm": _cut("rollback", "$PPID")}
        return [image("app", content=rig.deb(NEW, scripts=scripts))]
    if rig.table["handler"] == "command":
        sources = {"install": "$SOUP_ARTIFACT", "rollback": "$SOUP_WORK_DIR/previous"}
        for step, source in sources.items():
            rig.table[step] = sh(f'echo half > app.bin; {_cut(step, "$$")}; cp "{source}" app.bin')
    return rig.images()


@asynccontextmanager
async def _recording(kind, launcher):
    with TemporaryDirectory(prefix="record-") as scratch, pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "sync", lambda: None)
        Path(scratch, "tmp").mkdir()
        async with Simulator(rate_limits=False) as server:
            device = Device(Path(scratch, "device"), server)
            device.add("gw")
            # An earlier update leaves a history, and the artifact to which `pump` goes back.
            pump = device.add_command("pump", version="0.9", keep_artifact=True)
            await offer(server, image("pump", OLD, firmware(OLD)), version=OLD)
            assert (await device.check())["phase"] == "succeeded"
            del pump["backup"]
            pump["rollback"] = ["cp", "{previous_artifact}", "pump.bin"]
            pump |= {"verify": traced("verify"), "commit": traced("commit")}
            with KINDS[kind](device, "app") as rig:
                if kind == "self-update":
                    rig.redirect(patch)
                yield Recording(device, server, rig, launcher)


def _killed(pattern, moment=None, *, from_bundle=False):
    async def start(recording, crash=None):
        device, arguments = recording.device, ("run", "--once")
        await recording.offer()
        if from_bundle:
            arguments = ("install", _bundle_of(recording))
        if moment == "rolling-back":
            device.break_step("verify", "pump")
        if crash and (step := {"installing": "install", "rolling-back": "rollback"}.get(moment)):
            (device.folder / f"cut-{step}").touch()
        return await recording.run(arguments, crash)

    async def play(recording, rehearse):
        async with rehearse() as rehearsal:
            points = await start(rehearsal)
        wanted = re.compile(pattern.removeprefix("before "), re.DOTALL)  # a script has lines
        found = [point for point in points if wanted.match(point)]
        assert found, "\n".join([f"no point matches {pattern}:", *points])
        when = "before" if pattern.startswith("before ") else "after"
        await start(recording, {"name": found[0], "moment": when})
        return f"killed {when}: {found[0]}"

    return play


def _bundle_of(recording):
    folder = recording.device.folder.with_name("release")
    folder.mkdir()
    (folder / "recipe.json").write_bytes(recording.recipe.file)
    for url, content in recording.recipe.artifacts.items():
        (folder / Path(url).name).write_bytes(content)
    recording.action = None
    return pack(folder, recording.server.signer)


async def _until_it_waits(device):
    with suppress(WaitError):
        raise AssertionError(f"the update has ended: {await device.check()}")


async def _rebooted(recording, _):
    await recording.offer()
    await _until_it_waits(recording.device)
    recording.rig.reboot()
    return "asked for the reboot, which has come"


def _asking(consent):
    async def play(recording, _):
        recording.device.settings["policy"] = {"consent": consent}
        await recording.offer()
        await _until_it_waits(recording.device)
        return f"waits for consent to {consent}"

    return play


def _rescued(moment):
    async def play(recording, _):
        device, rig = recording.device, recording.rig
        await recording.offer()
        await _until_it_waits(device)
        if moment in ("restored", "stuck"):
            (device.folder / "crashing").touch()
        if moment == "stuck":
            script = 'case $* in *downgrade*) echo I/O error; exit 2; esac; exec /usr/bin/dpkg "$@"'
            rig.stand_in("dpkg", script)
        if moment != "install":
            rig.run_rescuer()
        if moment == "rolling-back":
            device.break_step("verify", "pump")
            await _until_it_waits(device)
            rig.run_rescuer()
        assert rig.state == ("restored" if moment == "rolling-back" else moment)
        return f"made way for the rescuer, whose state is {rig.state}"

    return play


def _scenes():
    """By name: the kind of rig, and what leaves its update half done."""
    for kind, (install, rollback) in _INSIDE.items():
        points = {"installing": install, "verifying": _VERIFYING}
        points |= {"committing": _COMMITTING, "rolling-back": rollback}
        for moment, pattern in points.items():
            yield f"{kind}.{moment}", (kind, _killed(pattern, moment))
    for kind in _WITH_SLOTS:
        yield f"{kind}.rebooted", (kind, _rebooted)
    for moment in ("install", "trial", "restored", "stuck", "rolling-back"):
        yield f"self-update.{moment}", ("self-update", _rescued(moment))
    for consent in ("download", "install"):
        yield f"consent.{consent}", ("file", _asking(consent))
    for moment, pattern in _BUNDLE.items():
        yield f"bundle.{moment}", ("file", _killed(pattern, from_bundle=True))


SCENES = dict(_scenes())


async def _record(path, launcher):
    kind, play = SCENES[path.stem]
    async with _recording(kind, launcher) as recording:
        device = recording.device
        how = await play(recording, lambda: _recording(kind, launcher))
        for pattern in ("cut-*", "fail-*", "crashing"):
            for marker in device.folder.glob(pattern):
                marker.unlink()
        recipe = recording.recipe
        served = recipe.artifacts if path.stem == "consent.download" else {}
        fixture = {
            "how": how,
            "kind": kind,
            "action": recording.action,
            "recipe": recipe.file.decode(),
            "artifacts": {url: content.decode() for url, content in served.items()},
            "settings": {k: v for k, v in device.settings.items() if k not in ("server", "trust")},
            "modules": device.modules,
            "files": snapshot.take(device.folder),
        }
        snapshot.write(path, fixture, snapshot.local_values(device))
        print(f"{path.stem}: {how}")


def main(revision, *names):
    paths = [FIXTURES / revision / f"{name}.json" for name in names or SCENES]
    if unknown := [name for name in names if name not in SCENES]:
        sys.exit(f"{unknown[0]} is none of: {', '.join(SCENES)}")
    if taken := [path for path in paths if path.exists()]:
        sys.exit(f"{taken[0]} exists, and a fixture is never recorded again")
    compare = ["git", "diff", "--quiet", revision, "--", "."]
    if subprocess.run(compare, cwd=Path(agent.__file__).parent).returncode:
        sys.exit(f"agent/ is not that of {revision}; check it out first")
    if os.geteuid() != 0:
        sys.exit("run it as root, as a gateway runs the agent")
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with open_launcher() as launcher:
        for path in paths:
            asyncio.run(_record(path, launcher))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
