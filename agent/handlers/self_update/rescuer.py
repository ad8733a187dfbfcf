"""The unit that replaces the agent's own package, and outlives any agent to undo that.

The agent and rescuer.sh talk through files in FOLDER. The agent on one side of an update is
older than the one on the other, so the names of these files and states never change.
"""

import asyncio
import math
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from agent.domain.errors import StepError
from agent.domain.text import printable
from agent.host.files import make_folder, remove, sync_path, write_durably
from agent.host.process import run

FOLDER = Path("/var/lib/soup-agent-rescue")
UNIT = "soup-agent-rescue.service"
_UNIT_FILE = Path("/etc/systemd/system", UNIT)
_LINK = _UNIT_FILE.parent / "multi-user.target.wants" / UNIT
_SYSTEMCTL_TIMEOUT = 120


@dataclass(frozen=True)
class Orders:
    forth: Sequence[Sequence[str]]  # the commands that install the new package
    back: Sequence[Sequence[str]]
    agent_unit: str  # starts whichever agent is installed
    dpkg_timeout: float
    lock_timeout: float


class State(StrEnum):
    INSTALL = "install"  # the agent's order
    INSTALLING = "installing"  # found at the rescuer's start, it means a power cut
    TRIAL = "trial"  # the new package is in place: any agent that sees this is the new one
    RESTORE = "restore"  # the agent's order, or the rescuer's own verdict
    RESTORED = "restored"  # the old package is in place, and any agent is the old one
    STUCK = "stuck"  # dpkg could not restore it


class Rescuer:
    """Of the update that owns `work_dir`. What another update has left counts for nothing."""

    def __init__(self, work_dir: Path) -> None:
        self._work_dir = work_dir

    async def state(self) -> State | None:
        def read() -> State | None:
            ours = _read("owner") == str(self._work_dir)
            return State(text) if ours and (text := _read("state")) else None

        return await asyncio.to_thread(read)

    async def reason(self) -> str:
        """Why the old package came back."""
        text = await asyncio.to_thread(_read, "reason")
        return printable(" ".join(text.split()), 500) or "the old agent was put back"

    async def engage(self, orders: Orders) -> None:
        """Set the unit up, for this boot and later ones, and start it. It stops the agent."""
        settings = {
            "work_dir": self._work_dir,
            "unit_file": _UNIT_FILE,
            "link": _LINK,
            "agent_unit": orders.agent_unit,
            "dpkg_timeout": math.ceil(orders.dpkg_timeout),
            "lock_timeout": math.ceil(orders.lock_timeout),
        }
        texts = {
            "settings": "".join(f"{k}={shlex.quote(str(v))}\n" for k, v in settings.items()),
            "forth": "".join(f"{shlex.join(command)}\n" for command in orders.forth),
            "back": "".join(f"{shlex.join(command)}\n" for command in orders.back),
            "owner": str(self._work_dir),
        }
        # An earlier update's rescuer may still be removing its files.
        await run(["systemctl", "stop", UNIT], timeout=_SYSTEMCTL_TIMEOUT)
        await asyncio.to_thread(self._lay_out, texts)
        await systemctl("daemon-reload")
        await self.order(State.INSTALL)

    async def order(self, order: State) -> None:
        await asyncio.to_thread(write_durably, FOLDER / "state", f"{order}\n".encode())
        await self.wake()

    async def wake(self) -> None:
        await systemctl("start", UNIT)

    async def note_arrival(self) -> None:
        await asyncio.to_thread(write_durably, FOLDER / "arrived", b"")

    async def dismiss(self) -> None:
        """From here on it changes no package. It removes its own files."""
        if await self.state():
            await asyncio.to_thread(remove, FOLDER / "state")
            await asyncio.to_thread(_sync_if_there, FOLDER)

    def _lay_out(self, texts: dict[str, str]) -> None:
        remove(FOLDER)
        make_folder(FOLDER)
        write_durably(FOLDER / "rescuer.sh", Path(__file__).with_suffix(".sh").read_bytes())
        for name, text in texts.items():
            write_durably(FOLDER / name, text.encode())
        write_durably(_UNIT_FILE, _unit(self._work_dir).encode(), 0o644)
        make_folder(_LINK.parent, 0o755)
        remove(_LINK)
        _LINK.symlink_to(_UNIT_FILE)
        sync_path(_LINK.parent)


async def systemctl(*arguments: str) -> str:
    done = await run(["systemctl", *arguments], timeout=_SYSTEMCTL_TIMEOUT, capture=True)
    return done.check().stdout.decode(errors="replace").strip()


def _unit(work_dir: Path) -> str:
    if not str(work_dir).isprintable() or set(str(work_dir)) & set('"\\'):
        raise StepError("a self-update needs a state_dir without quotes and backslashes")
    return f"""# Written by soup-agent for one update of itself, and removed when that ends.
[Unit]
Description=Rescuer of soup-agent's self-update
RequiresMountsFor={FOLDER} "{str(work_dir).replace("%", "%%")}"
ConditionPathExists={FOLDER}/rescuer.sh
StartLimitIntervalSec=0

[Service]
Type=exec
ExecStart=/bin/sh {FOLDER}/rescuer.sh
SyslogIdentifier=soup-agent-rescue
Restart=on-failure
RestartSec=5s
"""


def _read(name: str) -> str:
    try:
        return (FOLDER / name).read_text(errors="replace").removesuffix("\n")
    except FileNotFoundError:
        return ""


def _sync_if_there(folder: Path) -> None:
    with suppress(FileNotFoundError):
        sync_path(folder)
