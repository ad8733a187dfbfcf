"""Artifacts that may not be uploaded yet. Waiting for one must not use up a metered link."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from agent.backends.http_artifacts import open_http_artifact
from agent.backends.static.validators import conditions_for, may_change_unseen
from agent.domain.backend import ArtifactStream
from agent.domain.errors import Cause, UpdateError
from agent.domain.recipe import Artifact
from agent.host.files import write_durably
from agent.host.http.client import HttpClient
from agent.host.http.reply import Reply
from agent.store.codec import Codec

_LONGEST_PAUSE = 24 * 3600
_FREE_READS = 2


@dataclass
class _Reads:
    """How often one state of a file was read to its end, or found wrong. Right bytes are kept."""

    state: dict[str, str]
    count: int = 0
    latest: float = 0  # on the wall clock


@dataclass
class _Note:
    release: str
    reads: dict[str, _Reads]  # by digest
    version: Literal[1] = 1


_NOTE = Codec(_Note)


class Artifacts:
    """`path` holds the note, so that a new process does not fetch a wrong file again."""

    def __init__(self, client: HttpClient, poll_interval: float, path: Path | None) -> None:
        self._client, self._poll_interval, self._path = client, poll_interval, path
        self._note, self._loaded = _Note("", {}), False
        self._disk = asyncio.Lock()

    def belong_to(self, release: str) -> None:
        """A new release may need a file again that was right, and has left the cache."""
        self._note, self._loaded = _Note(release, {}), False

    @asynccontextmanager
    async def open(
        self, artifact: Artifact, offset: int, decode: bool
    ) -> AsyncIterator[ArtifactStream]:
        await self._load()
        reads, in_vain = _Reads({}), False

        def inspect(reply: Reply) -> None:
            nonlocal reads
            _require_size(reply, artifact)
            if (state := conditions_for(reply)) and not may_change_unseen(reply):
                reads = self._require_news(artifact, state)

        def count() -> None:
            nonlocal reads, in_vain
            reads.count, reads.latest = reads.count + 1, time.time()
            in_vain = in_vain or reads.count >= _FREE_READS
            reads = _Reads({})  # once for each reply

        def at_end(end: int) -> None:
            if artifact.size in (None, end):  # else only a part was asked for, or sent
                count()

        async with open_http_artifact(
            self._client, artifact, offset, decode=decode, inspect=inspect
        ) as stream:
            try:
                yield _Watched(stream, stream.offset, stream.encoded, at_end)
            except UpdateError:  # a stream finds a wrong piece long before the end
                count()
                raise
            finally:
                if in_vain:
                    await self._save()

    async def _load(self) -> None:
        async with self._disk:
            if self._path and not self._loaded:
                with suppress(OSError, ValueError):
                    stored = _NOTE.decode(await asyncio.to_thread(self._path.read_bytes))
                    self._note = stored if stored.release == self._note.release else self._note
            self._loaded = True

    async def _save(self) -> None:
        async with self._disk:
            with suppress(OSError):  # the next process then fetches the file again
                if self._path:
                    note = _NOTE.encode(self._note).encode()
                    await asyncio.to_thread(write_durably, self._path, note)

    def _require_news(self, artifact: Artifact, state: dict[str, str]) -> _Reads:
        """The bytes may have been spoilt on the way, so the same file gets further, rarer tries."""
        reads = self._note.reads.get(str(artifact.digest))
        if reads is None or reads.state != state:
            reads = self._note.reads[str(artifact.digest)] = _Reads(state)
        pause = min(self._poll_interval * 2 ** min(reads.count, 32), _LONGEST_PAUSE)
        if reads.count >= _FREE_READS and 0 <= time.time() - reads.latest < pause:
            raise UpdateError(
                Cause.INTEGRITY, f"{artifact.filename} was fetched in vain, and is unchanged"
            )
        return reads


@dataclass
class _Watched:
    stream: ArtifactStream
    offset: int
    encoded: bool
    at_end: Callable[[int], None]
    _received: int = 0

    async def read(self) -> bytes:
        if not (piece := await self.stream.read()):
            self.at_end(self.offset + self._received)
        self._received += len(piece)
        return piece


def _require_size(reply: Reply, artifact: Artifact) -> None:
    if reply.status == 200:
        size = reply.headers.get("Content-Length", "")
    else:
        size = reply.headers.get("Content-Range", "").rpartition("/")[2]
    if reply.encoding or artifact.size is None or not (size.isdecimal() and len(size) < 20):
        return
    if int(size) != artifact.size:
        raise UpdateError(
            Cause.INTEGRITY,
            f"{artifact.filename} is not of the recipe's size, {artifact.size} bytes",
        )
