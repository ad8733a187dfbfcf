"""What the agent is doing right now. Lives in memory only, for whoever is watching."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from agent.domain.recipe import Artifact, Digest
from agent.domain.system import System
from agent.host.clock import time_after
from agent.host.logs import log

_RATE_SPAN = 5.0


class Activity:
    def __init__(self) -> None:
        self.phase = "idle"
        self.step: dict[str, Any] | None = None
        self.waiting: dict[str, str | None] | None = None
        self.system: System | None = None  # the latest inventory
        self.last_check: str | None = None
        self.last_error: str | None = None
        # Called after every change, even several times a second; they must return at once.
        self.watchers: list[Callable[[], None]] = []
        self._last_wait: str | None = None
        self._files: dict[Digest, dict[str, Any]] = {}
        self._begun: set[Digest] = set()
        self._done = self._moved = 0
        self._samples: deque[tuple[float, int]] = deque()

    def snapshot(self) -> dict[str, Any]:
        """The live part of `status --json`."""
        return {
            "step": self.step,
            "download": self._download(),
            "waiting": self.waiting,
            "last_check": self.last_check,
            "last_error": self.last_error,
        }

    def enter(self, phase: str) -> None:
        if phase != self.phase:
            self._last_wait = None
        self.phase, self.step = phase, None
        self.changed()

    def begin_step(self, name: str, number: int, count: int) -> None:
        self.step = {"name": name, "number": number, "count": count}
        self.changed()

    def begin_round(self) -> None:
        self.waiting = None
        self.changed()

    def wait(self, reason: str, seconds: float | None) -> None:
        self.waiting = {"reason": reason, "until": None if seconds is None else time_after(seconds)}
        # Said once while nothing happens: a line for each idle poll would wear the flash.
        is_news = reason != self._last_wait or self.last_error
        (log.info if is_news else log.debug)("waiting", **self.waiting)
        self._last_wait = reason
        self.changed()

    def track(self, artifacts: Sequence[Artifact]) -> None:
        """Begin to follow these downloads; with none, stop."""
        self._files = {a.digest: {"name": a.filename, "done": 0, "size": a.size} for a in artifacts}
        self._done = self._moved = 0
        self._begun.clear()
        self._samples.clear()
        self.changed()

    def fetched(self, artifact: Artifact, done: int) -> None:
        if file := self._files.get(artifact.digest):
            # A file's first report is what was on disk already, which must not pass for speed.
            if artifact.digest in self._begun:
                self._moved += max(0, done - file["done"])
            self._begun.add(artifact.digest)
            self._done += done - file["done"]
            file["done"] = done
            now = time.monotonic()
            if not self._samples or now - self._samples[-1][0] >= 0.2:
                self._samples.append((now, self._moved))
            while len(self._samples) > 2 and now - self._samples[0][0] > _RATE_SPAN:
                self._samples.popleft()
            self.changed()

    def changed(self) -> None:
        for watcher in list(self.watchers):
            watcher()

    def _download(self) -> dict[str, Any] | None:
        if not self._files:
            return None
        size = sum(file["size"] or file["done"] for file in self._files.values())
        rate = 0.0
        if len(self._samples) > 1:
            since, moved_then = self._samples[0]
            rate = (self._moved - moved_then) / (time.monotonic() - since)
        active = [dict(file) for file in self._files.values() if 0 < file["done"] != file["size"]]
        return {
            "done": self._done,
            "size": size,
            "rate": round(rate),
            "seconds_left": round((size - self._done) / rate) if rate else None,
            "files": active[:8],
        }
