"""The plain file, read through drops, and checked against the hashes of its pieces."""

import hashlib
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Protocol

from agent.artifacts.download import HASH_NAMES, Link
from agent.artifacts.threads import in_thread
from agent.domain.errors import Cause, TransientError, UpdateError
from agent.domain.excerpt import Excerpt
from agent.domain.recipe import Artifact
from agent.domain.stream import CannotStreamError, Sink

BATCH = 512 * 1024  # worth a turn in a thread, and little to fetch again after a drop
_TRIES_WHEN_WRONG = 3


class WrongBytesError(UpdateError):
    def __init__(self, artifact: Artifact, fault: str) -> None:
        super().__init__(Cause.INTEGRITY, f"{artifact.filename}: {fault}")


class Pieces(Protocol):
    """How a file is cut, and what each piece must hold. A chunk index is one."""

    @property
    def starts(self) -> Sequence[int]:
        """Of each piece, and then the file's size."""

    def matches(self, chunk: int, data: bytes | memoryview) -> bool: ...


class Unchecked:
    """Even pieces, for a reader that checks them itself."""

    def __init__(self, size: int) -> None:
        self.starts = [*range(0, size, BATCH), size]

    def matches(self, chunk: int, data: bytes | memoryview) -> bool:
        return True


class FirstReading(Unchecked):
    """Notes each piece's hash. Once `prove` has passed, it vouches for a second reading."""

    def __init__(self, artifact: Artifact, size: int) -> None:
        super().__init__(size)
        self._artifact, self._whole = artifact, hashlib.new(artifact.digest.algorithm)
        self._hashes: list[bytes] = []

    def matches(self, chunk: int, data: bytes | memoryview) -> bool:
        own = hashlib.sha256(data).digest()
        if chunk == len(self._hashes):
            self._hashes.append(own)
            self._whole.update(data)
        return own == self._hashes[chunk]

    def prove(self) -> None:
        require_digest(self._artifact, self._whole.hexdigest())


def require_digest(artifact: Artifact, found: str) -> None:
    if found != (digest := artifact.digest).hex:
        fault = f"{HASH_NAMES[digest.algorithm]} hash mismatch: expected {digest.hex}, got {found}"
        raise WrongBytesError(artifact, fault)


def batch_around(pieces: Pieces, offset: int) -> range:
    """The bytes of the pieces that begin in the same BATCH as the one that holds `offset`."""
    starts = pieces.starts
    base = starts[bisect_right(starts, offset) - 1] // BATCH * BATCH
    last = min(bisect_left(starts, base + BATCH), len(starts) - 1)
    return range(starts[bisect_left(starts, base)], starts[last])


class Reading:
    """Hands `span`, which is made of whole pieces, to `sink`. Each `run` carries on from the last.

    A server without ranges repeats the file from its start, which only a reader that `may_skip`
    puts up with.
    """

    def __init__(
        self, artifact: Artifact, pieces: Pieces, span: range, sink: Sink, *, may_skip: bool
    ) -> None:
        self._file = Excerpt(
            artifact.filename, artifact.size, artifact.digest, artifact.url, end=span.stop
        )
        self._pieces, self._sink, self._may_skip = pieces, sink, may_skip
        self._position = span.start  # all before it is handed on
        self._waiting = bytearray()  # what follows it, not yet checked
        self._faults: Counter[int] = Counter()  # by position, so progress forgives them

    async def run(self, link: Link) -> None:
        what = f"the stream of {self._file.filename}"
        await link.retry.run(what, partial(self._attempt, link), lambda: self._received)

    @property
    def _received(self) -> int:
        return self._position + len(self._waiting)

    async def _attempt(self, link: Link) -> None:
        try:
            if self._position < self._file.end:
                await self._transfer(link)
        except UpdateError as error:  # a refusal or wrong bytes, either of which may pass
            self._waiting.clear()
            self._faults[self._position] += 1
            if self._faults[self._position] >= _TRIES_WHEN_WRONG:
                raise
            raise TransientError(str(error), retry_after=link.retry.initial) from None

    async def _transfer(self, link: Link) -> None:
        file, pacer = self._file, link.pacer
        async with link.source.open_artifact(file, self._received) as stream:
            if (at := stream.offset) != self._received and not self._may_skip:
                raise CannotStreamError("the server does not serve ranges")
            while self._position < file.end:
                if not (data := memoryview(await stream.read())[: file.end - at]):
                    raise WrongBytesError(file, f"size mismatch: the source has only {at} bytes")
                step = pacer.portion if pacer else len(data)
                for part in (data[n : n + step] for n in range(0, len(data), step)):
                    if pacer:
                        await pacer.admit(len(part))
                    self._waiting += part[self._received - at :]
                    at += len(part)
                    if len(self._waiting) >= BATCH or at == file.end:
                        await self._hand_on()

    async def _hand_on(self) -> None:
        if proven := await in_thread(self._proven):
            await self._sink(proven)
            del self._waiting[: len(proven)]
            self._position += len(proven)

    def _proven(self) -> bytes:
        """The whole pieces among the bytes that wait."""
        starts, base = self._pieces.starts, self._position
        first, last = bisect_left(starts, base), bisect_right(starts, self._received) - 1
        data = bytes(self._waiting[: starts[last] - base])
        view = memoryview(data)
        for n in range(first, last):
            if not self._pieces.matches(n, view[starts[n] - base : starts[n + 1] - base]):
                raise WrongBytesError(self._file, f"hash mismatch at byte {starts[n]}")
        return data
