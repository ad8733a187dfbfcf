"""An image that goes to its slot without being stored: what a handler is given, and the rules.

A streamed slot is written before anything else is done. So a stream that cannot go on is undone,
and its update goes back to waiting, like one whose download has stalled.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

from agent.domain.errors import WaitError

Sink = Callable[[bytes], Awaitable[None]]

_WORTH_WAITING = 10  # times as long as the stream has run
_LONGEST_PAUSE = 24 * 3600


class StreamHaltedError(WaitError):
    """No more bytes will come for now. `decide_again`: the rules for offers say what follows."""

    def __init__(self, message: str, *, decide_again: bool = False) -> None:
        super().__init__(message)
        self.decide_again = decide_again


class CannotStreamError(StreamHaltedError):
    """The image must be stored first, for this reason. The update goes on that way."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, decide_again=True)


class Stream(Protocol):
    """Hands on only verified bytes, unless the handler `checks_stream`, and waits out outages.

    Its methods raise StreamHaltedError or UpdateError, which a handler lets pass once its tool
    has ended.
    """

    size: int

    async def read(self, start: int, stop: int) -> bytes:
        """A part, which must lie inside the file."""

    async def pour(self, sink: Sink) -> None:
        """The whole file in order. Its end is held back until the file's own hash is proven."""


def patience_in_outage(streamed_for: float, timeout: float) -> float:
    """How long the tool is kept waiting. It cannot resume, so giving up loses what it was sent."""
    return min(_WORTH_WAITING * streamed_for, timeout)


@dataclass(frozen=True)
class Breaks:
    """What the open update's broken streams have cost. Each restart writes the slot from zero."""

    lost: float = 0  # seconds of streaming, in all
    latest: float = 0  # on the wall clock, since the next round may be another process's
    pause: float = 0

    def after(self, streamed_for: float, now: float) -> "Breaks":
        """The first restart is free. Then the pauses more than double, and dear tries grow them."""
        pause = min(2 * (self.pause + self.lost), _LONGEST_PAUSE)
        return Breaks(self.lost + streamed_for, now, pause)

    def pause_left(self, now: float) -> float:
        """A clock that is set back ends the pause, which it could otherwise stretch for years."""
        return max(0, self.latest + self.pause - now) if now >= self.latest else 0
