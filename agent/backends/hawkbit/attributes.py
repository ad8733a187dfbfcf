"""configData: the gateway as hawkBit's target attributes."""

import asyncio
import hashlib
import json
import re
from contextlib import suppress
from pathlib import Path

from agent.backends.hawkbit.api import Controller
from agent.domain.errors import ReportRefusedError, TryLaterError
from agent.domain.system import MAX_ATTRIBUTE_LENGTH, MAX_ATTRIBUTES, System
from agent.domain.text import printable
from agent.host.files import write_durably
from agent.host.logs import log

# One character outside hawkBit's set makes it refuse the whole message.
_FORBIDDEN = re.compile(r"[^ -_a-}]")


def describe_system(system: System) -> tuple[dict[str, str], list[str]]:
    """The attributes that fit the server's limits, and the keys of those that do not."""
    gateway = system.gateway
    # gooseBit offers its one chunk, "os", until `sw_version` is that chunk's version.
    os = next((m for m in (gateway, *system.modules) if m.part == "os"), gateway)
    own = {"type": gateway.type, "version": gateway.version, "sw_version": os.version}
    # An attribute named like a key of the module wins here: the fleet's filters depend on it.
    given = sorted(gateway.flat_attributes().items())
    wanted = own | {key: value for key, value in given if key != "sw_version"}
    keys = [k for k in wanted if 0 < len(k) <= MAX_ATTRIBUTE_LENGTH and not _FORBIDDEN.search(k)]
    data = {k: _FORBIDDEN.sub("?", wanted[k][:MAX_ATTRIBUTE_LENGTH]) for k in keys[:MAX_ATTRIBUTES]}
    return data, [key for key in wanted if key not in data]


class Attributes:
    """Sends them when they are asked for or have changed. A failure never holds up an update.

    `note` holds a hash of what was last sent to `target`, so that a new process need not repeat it.
    """

    def __init__(self, controller: Controller, target: str, note: Path | None) -> None:
        self._controller, self._target, self._note = controller, target, note
        self._sent: bytes | None = None
        self._refused = b""

    async def share(self, system: System, *, asked: bool) -> bool:
        """Whether the server has just taken them."""
        data, left_out = describe_system(system)
        mark = hashlib.sha256(json.dumps([self._target, data]).encode()).hexdigest().encode()
        if self._sent is None:
            self._sent = await asyncio.to_thread(self._read_note)
        if mark == self._refused or (mark == self._sent and not asked):
            return False
        if left_out:
            keys = printable(", ".join(left_out), 200)
            log.warning("leaving out attributes that are past hawkBit's limits", keys=keys)
        try:
            await self._controller.put_attributes(data)
        except (ReportRefusedError, TryLaterError) as error:
            log.warning("the server did not take the gateway's attributes", reason=str(error))
            if isinstance(error, ReportRefusedError):
                self._refused = mark
            return False
        if mark != self._sent and self._note:
            with suppress(OSError):
                await asyncio.to_thread(write_durably, self._note, mark)
        self._sent = mark
        return True

    def _read_note(self) -> bytes:
        if self._note:
            with suppress(OSError), self._note.open("rb") as file:
                return file.read(64)
        return b""
