"""What the recorder and the tests share: the rigs, and a self-update in a scratch folder."""

import os
import subprocess
from pathlib import Path

from agent.handlers.self_update import SelfAwareDebHandler, handler, rescuer
from tests.handlers.rigs import RIGS
from tests.handlers.rigs.deb import DebRig
from tests.handlers.rigs.swupdate import InPlaceRig

FIXTURES = Path(__file__).with_name("fixtures")

# The test plays the agent's unit, so the rescuer ends where it would start that. While the file
# `crashing` exists, a new agent does not come up.
_SYSTEMCTL = """
test -n "$IN_RESCUER" || { echo "$*" >> "${0%/*}/calls"; exit; }
case $* in
    *is-failed*) exit 1 ;;
    *NRestarts*) echo 3 ;;
    "start --no-block "*)
        test -e ../crashing && test "$(cat state)" = trial || kill $PPID ;;
esac
"""
_STAND_INS = {"systemctl": _SYSTEMCTL, "journalctl": "echo ImportError", "sync": ""}


def firmware(version):
    """Of `pump`. It differs from every image of `app`, so that each is a download."""
    return f"pump {version}".encode()


class OwnPackageRig(DebRig):
    """The agent's own package in a scratch root, with a stand-in for systemd."""

    package = "soup-agent"

    @property
    def rescue(self):
        return self.device.folder / "rescue"

    @property
    def units(self):
        return self.device.folder / "units"

    @property
    def stand_ins(self):
        return self.device.folder / "stand-ins"

    @property
    def state(self):
        path = self.rescue / "state"
        return path.read_text().strip() if path.exists() else None

    def redirect(self, monkeypatch):
        """Keeps the handler off the host. Must come before any agent runs."""
        for folder in (self.stand_ins, self.units):
            folder.mkdir()
        for name, script in _STAND_INS.items():
            self.stand_in(name, script)
        monkeypatch.setenv("PATH", f"{self.stand_ins}:/usr/bin:/bin")
        monkeypatch.setattr(rescuer, "FOLDER", self.rescue)
        monkeypatch.setattr(rescuer, "_UNIT_FILE", self.units / rescuer.UNIT)
        monkeypatch.setattr(rescuer, "_LINK", self.units / "multi-user.target.wants" / rescuer.UNIT)
        monkeypatch.setattr(handler, "_PACKAGED", True)

        async def in_any_root(self, job):
            return handler.PACKAGE in await self.package_names(job)

        monkeypatch.setattr(SelfAwareDebHandler, "_replaces_this_agent", in_any_root)
        isdir = os.path.isdir
        monkeypatch.setattr(os.path, "isdir", lambda p: p == "/run/systemd/system" or isdir(p))

    def stand_in(self, name, script):
        path = self.stand_ins / name
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    def take_calls(self):
        """What agents have asked of systemctl since the last look."""
        path = self.stand_ins / "calls"
        calls = path.read_text().splitlines() if path.exists() else []
        path.unlink(missing_ok=True)
        return calls

    def run_rescuer(self):
        """The copy in the rescue folder, until it starts an agent or has removed itself."""
        # Its orders were written by root.
        env = {"IN_RESCUER": "1", "DPKG_FORCE": "downgrade,not-root"}
        subprocess.run(["sh", self.rescue / "rescuer.sh"], env=os.environ | env, timeout=120)

    def leftovers(self):
        return [*super().leftovers(), *self.units.rglob("*.service"), *self.rescue.glob("*")]


KINDS = RIGS | {"swupdate-in-place": InPlaceRig, "self-update": OwnPackageRig}
