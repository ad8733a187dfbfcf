"""The demo's pretend pumping station, and the releases for it. Everything here blocks."""

import json
import random
from dataclasses import dataclass
from pathlib import Path

from agent.simulator.folder import SNIPPET

GATEWAY = "gw-0001"
PUMPS = ("pump-1", "pump-2", "pump-3")
METER, METER_VERSION = "meter-1", "7.4"
APP_SIZE = 3 * 1024 * 1024

_CONFIGURATION = f"""\
# The server and the trusted key are in conf.d/server.toml, a link to the simulator's settings.
gateway_id = "{GATEWAY}"
state_dir = "state"

[reboot]
command = []  # a pretend system must never reboot this machine

# The agent replaces one file, then runs the health check.
[[modules]]
id = "{GATEWAY}"
type = "gateway"
version = "1.0.0"
handler = "file"
path = "devices/gateway-app"
health = ["/bin/sh", "devices/gateway-app"]
health_timeout = "1s"

# A program finds the pumps, and reads and writes their firmware.
[[modules]]
type = "pump"
discover = ["/bin/sh", "pump-tool", "list"]
handler = "command"
backup = ["/bin/sh", "pump-tool", "read", "{{id}}", "{{work_dir}}/previous.bin"]
install = ["/bin/sh", "pump-tool", "flash", "{{id}}", "{{artifact}}"]
rollback = ["/bin/sh", "pump-tool", "flash", "{{id}}", "{{work_dir}}/previous.bin"]

# No handler: reported to the server, never updated.
[[modules]]
id = "{METER}"
type = "meter"
version = "{METER_VERSION}"
"""

_PUMP_TOOL = """\
#!/bin/sh
# Stands in for a field-bus tool. A pump is a file in devices/, whose first line is its version.
set -eu
case $1 in
list)
    separator=
    printf '['
    for pump in devices/pump-*; do
        read -r version < "$pump"
        printf '%s{"id": "%s", "version": "%s", "hw": "B"}' "$separator" "${pump#*/}" "$version"
        separator=,
    done
    echo ']'
    ;;
read) command -p cp "devices/$2" "$3" ;;
flash)
    command -p cp "$3" devices/.flashing
    command -p mv -f devices/.flashing "devices/$2"
    ;;
*)
    echo "usage: pump-tool list | read PUMP FILE | flash PUMP FILE" >&2
    exit 2
    ;;
esac
"""


@dataclass(frozen=True)
class Release:
    name: str
    version: str  # of the recipe, and of the gateway's application
    pump_version: str
    healthy: bool = True

    def versions(self) -> dict[str, str]:
        pumps = dict.fromkeys(PUMPS, self.pump_version)
        return {GATEWAY: self.version, **pumps, METER: METER_VERSION}

    def app(self) -> bytes:
        """A self-test, padded to a size whose download is worth watching."""
        test = "exit 0" if self.healthy else "echo 'self-test: no answer on the bus' >&2; exit 1"
        script = f"#!/bin/sh\n# gateway application {self.version}\n{test}\n"
        padding = random.Random(self.version).randbytes(APP_SIZE // 2).hex("\n", 32)
        return (script + padding).encode()[:APP_SIZE]

    def firmware(self) -> bytes:
        return f"{self.pump_version}\npretend pump firmware\n".encode()

    def recipe(self) -> bytes:
        pumps = {
            "filename": "pump.bin",
            "version": self.pump_version,
            "_moduleQuery": "attribute.type==pump;attribute.hw=in=(B,C)",
        }
        gateway = {
            "filename": "gateway-app",
            "version": self.version,
            "_moduleQuery": "attribute.type==gateway",
        }
        meters = {"_moduleQuery": "attribute.type==meter", "_moduleCountQuery": "count=le=4"}
        software = {"version": self.version, "images": [pumps, gateway], "_noImage": [meters]}
        document = {"_recipe": {"name": self.name}, "software": software}
        return json.dumps(document, indent=2).encode() + b"\n"


FACTORY = Release("Factory release", "1.0.0", "3.1")
GOOD = Release("Spring release", "2.0.0", "3.2")
BAD = Release("Summer release", "2.1.0", "3.3", healthy=False)


class DemoSystem:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.config = folder / "agent.toml"
        self.server_folder = folder / "server"

    def create(self) -> None:
        for name in ("devices", "conf.d", "server"):
            (self.folder / name).mkdir(parents=True)
        self.config.write_text(_CONFIGURATION)
        (self.folder / "pump-tool").write_text(_PUMP_TOOL)
        # A link, so that the agent follows the simulator to whichever port it gets next time.
        (self.folder / "conf.d/server.toml").symlink_to(f"../server/{SNIPPET}")
        for path, content in self._devices(FACTORY).items():
            path.write_bytes(content)

    def publish(self, release: Release) -> None:
        folder = self.server_folder / release.version
        folder.mkdir()
        (folder / "gateway-app").write_bytes(release.app())
        (folder / "pump.bin").write_bytes(release.firmware())
        (folder / "recipe.json").write_bytes(release.recipe())

    def revoke(self, release: Release) -> None:
        meta = self.server_folder / release.version / "recipe.json.meta"
        meta.write_text('state = "REVOKED"\n')

    def differences(self, release: Release) -> list[str]:
        """The devices that do not hold this release byte for byte."""
        return [
            path.name
            for path, content in self._devices(release).items()
            if not path.is_file() or path.read_bytes() != content
        ]

    def _devices(self, release: Release) -> dict[Path, bytes]:
        contents = {"gateway-app": release.app(), **dict.fromkeys(PUMPS, release.firmware())}
        return {self.folder / "devices" / name: content for name, content in contents.items()}
