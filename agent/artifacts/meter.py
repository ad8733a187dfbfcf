"""How far the downloads are, and how fast they go."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from agent.domain.recipe import Artifact, Digest

_RATE_SPAN = 5.0


class Meter:
    def __init__(self, artifacts: Sequence[Artifact] = ()) -> None:
        self._files: dict[Digest, dict[str, Any]] = {
            a.digest: {"name": a.filename, "done": 0, "size": a.size} for a in artifacts
        }
        self._begun: set[Digest] = set()
        self._done = self._moved = 0
        self._samples: deque[tuple[float, int]] = deque()

    def count(self, artifact: Artifact, done: int) -> None:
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

    def reading(self) -> dict[str, Any] | None:
        """`download` in the status."""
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
