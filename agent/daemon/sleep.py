"""Under soup-agent.socket the daemon spends its pauses outside the process.

It sets a timer for the pause's end, leaves a note, and exits. systemd starts it again for that
timer or for a client, and the note tells it how much of the pause is left. Whatever goes wrong
here, the daemon stays awake or polls early.
"""

import asyncio
import json
import math
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from agent.control.clock import JUMP, clock_offset
from agent.control.door import Door
from agent.daemon.assembly import Agent
from agent.domain.errors import AgentError
from agent.domain.update import UNTOUCHED, Phase
from agent.host.logs import log
from agent.host.process import run

EXIT_ASLEEP = 80  # the unit takes it for a success, and for no reason to restart
LINGER = 2.0  # one command often follows another
SHORTEST_SLEEP = 10.0
_SERVICE, _ALARM = "soup-agent.service", "soup-agent-wake"
_TIMEOUT = 30


@dataclass(frozen=True)
class Pause:
    """With what else the daemon holds only in memory, and would miss."""

    reason: str
    end: float  # on the monotonic clock, which all processes of one boot share
    failures: int
    last_check: str | None
    last_error: str | None
    told: Sequence[str] = ("", "")  # see Contact
    offset: float = field(default_factory=clock_offset)

    @property
    def left(self) -> float:
        """Nothing, if the wall clock has been set: a window may be open now."""
        jumped = abs(clock_offset() - self.offset) > JUMP
        return 0 if jumped else max(0, self.end - time.monotonic())


class Sleeper:
    def __init__(self, listener: socket.socket, path: Path) -> None:
        self.asleep: Pause | None = None
        # A restart or a boot makes a new socket, and so voids the note.
        self._socket_id = os.fstat(listener.fileno()).st_ino
        self._note = path.with_name(f"{path.name}.pause")

    def take_note(self) -> Pause | None:
        """The pause that the last agent left in. It is read only once. Blocks."""
        with suppress(OSError, ValueError, TypeError):
            text = self._note.read_bytes()
            self._note.unlink()
            socket_id, members = json.loads(text)
            return Pause(**members) if socket_id == self._socket_id else None
        return None

    def leave_note(self) -> None:
        """Blocks."""
        if self.asleep:
            with suppress(OSError):
                self._note.touch(0o600)
                self._note.write_text(json.dumps([self._socket_id, asdict(self.asleep)]))

    async def fall_asleep(
        self, pause: Pause, door: Door, agent: Agent, busy: Callable[[], bool]
    ) -> bool:
        """True once the timer is set and the door is shut; False if this pause is spent awake."""

        def undisturbed() -> bool:
            return door.visits == visits and not door.occupied and not busy()

        while True:
            visits = door.visits
            await asyncio.sleep(LINGER)
            if pause.left < SHORTEST_SLEEP:
                return False
            try:
                if not undisturbed() or await _is_needed(agent):
                    continue
                waiting = agent.round.recorder.activity.phase == Phase.WAITING
                await _set_alarm(pause.left, on_clock_change=waiting)
            except AgentError as error:
                log.warning("staying awake until the next poll", reason=str(error))
                return False
            if undisturbed():
                door.shut()
                self.asleep = pause
                return True


async def _is_needed(agent: Agent) -> bool:
    """Whether something goes on between rounds, or is remembered only by this process.

    Repairs and the server's reports are stored and belong to rounds, so the timer serves them.
    """
    if agent.makeshift or agent.config.callback_listener or agent.callbacks.busy:
        return True
    update = await agent.round.recorder.current()
    return update is not None and update.phase not in UNTOUCHED


async def _set_alarm(seconds: float, *, on_clock_change: bool) -> None:
    delay = math.ceil(seconds)
    command = [
        *("systemd-run", "--quiet", "--collect", f"--unit={_ALARM}"),
        "--description=Next poll of the system software update agent",
        # A daemon-reload may start the first anew, and the clock may be set back under the second.
        f"--on-active={delay}s",
        f"--on-calendar=@{math.ceil(time.time() + seconds)}",
        # It rings again, in case it found this agent still on its way out.
        f"--on-unit-active={delay}s",
        *(["--on-clock-change"] if on_clock_change else []),
        "--timer-property=AccuracySec=1s",
        f"--timer-property=PartOf={_SERVICE}",
        *("systemctl", "start", "--no-block", _SERVICE),
    ]
    await run(["systemctl", "stop", f"{_ALARM}.timer"], timeout=_TIMEOUT)  # there may be none
    (await run(command, timeout=_TIMEOUT)).check()
