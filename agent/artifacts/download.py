"""One artifact's way from its source into the cache, through drops and wrong bytes."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from agent.artifacts.bandwidth import Pacer
from agent.artifacts.partial import Partial
from agent.artifacts.spool import Spool
from agent.artifacts.threads import in_thread, stoppable
from agent.domain.backend import ArtifactSource, ArtifactStream
from agent.domain.errors import Cause, LinkRefusedError, TransientError, UpdateError
from agent.domain.recipe import Artifact
from agent.host.files import Stamp
from agent.host.logs import log
from agent.host.retry import RetryPolicy
from agent.host.tasks import to_the_end

HASH_NAMES = {"sha256": "SHA-256", "sha1": "SHA-1"}
_TRIES_WHEN_REFUSED = 3


@dataclass(frozen=True)
class Link:
    """What all the downloads of one fetch share."""

    source: ArtifactSource
    retry: RetryPolicy
    pacer: Pacer | None
    on_progress: Callable[[Artifact, int], None]
    batch_size: int


class _WrongBytesError(Exception):
    pass


class _RefusedError(TransientError):
    """The source's refusal, for as long as it is worth another try."""

    def __init__(self, refusal: UpdateError, pause: float) -> None:
        super().__init__(str(refusal), retry_after=pause)
        self.refusal = refusal


class Download:
    def __init__(self, artifact: Artifact, path: Path, link: Link) -> None:
        self._artifact = artifact
        self._folder = path.parent
        self._link = link
        self._partial = Partial(path, artifact.digest)
        self._encoded = False
        self._decode = False
        self._refusals: Counter[int] = Counter()  # by the bytes held, so progress forgives them

    async def run(self) -> Stamp:
        """On return the file is in place, proven and durable. Else what arrived is kept."""
        try:
            await stoppable(self._partial.resume)
            if fault := await self._fetch():
                log.warning("fetching again from the start", file=self._name, reason=fault)
                self._decode = self._encoded
                if fault := await self._fetch():
                    raise UpdateError(Cause.INTEGRITY, f"{self._name}: {fault}")
        except BaseException:
            await in_thread(self._partial.close)
            raise
        return await in_thread(self._publish)

    def _publish(self) -> Stamp:
        with closing(self._partial):
            return self._partial.publish()

    @property
    def _name(self) -> str:
        return self._artifact.filename

    async def _fetch(self) -> str | None:
        """What is wrong with the bytes, if anything. Wrong bytes are discarded."""
        self._link.on_progress(self._artifact, self._partial.size)
        try:
            await self._link.retry.run(
                f"the download of {self._name}", self._attempt, lambda: self._partial.size
            )
        except _RefusedError as error:
            raise error.refusal from None
        except LinkRefusedError as error:
            if self._refusals[self._partial.size] < 2:  # one link may simply have expired
                raise
            reason = f"cannot fetch {self._name}, even by fresh links: {error}"
            raise UpdateError(Cause.DOWNLOAD, reason) from None
        except _WrongBytesError as error:
            await in_thread(self._partial.discard)
            return str(error)
        return None

    async def _attempt(self) -> None:
        size = self._artifact.size
        if not self._partial.matches and (size is None or self._partial.size < size):
            try:
                await self._transfer()
            except LinkRefusedError:
                self._refusals[self._partial.size] += 1
                raise
            except UpdateError as error:
                self._refusals[self._partial.size] += 1
                if self._refusals[self._partial.size] >= _TRIES_WHEN_REFUSED:
                    raise
                raise _RefusedError(error, self._link.retry.initial) from None
        self._judge()

    def _judge(self) -> None:
        size, held, digest = self._artifact.size, self._partial.size, self._artifact.digest
        if size is not None and held != size:
            raise _WrongBytesError(f"size mismatch: expected {size} bytes, got {held}")
        if not self._partial.matches:
            raise _WrongBytesError(
                f"{HASH_NAMES[digest.algorithm]} hash mismatch: "
                f"expected {digest.hex}, got {self._partial.hex}"
            )

    async def _transfer(self) -> None:
        spool = Spool(self._partial, self._artifact.size, self._folder, self._link.batch_size)
        opening = self._link.source.open_artifact(self._artifact, spool.held, decode=self._decode)
        try:
            async with opening as stream:
                self._encoded = stream.encoded
                await self._receive(stream, spool)
        finally:
            await to_the_end(spool.drain())

    async def _receive(self, stream: ArtifactStream, spool: Spool) -> None:
        size, pacer, position = self._artifact.size, self._link.pacer, stream.offset
        if position > spool.held:
            raise TransientError(f"{self._name} was sent from byte {position}, not {spool.held}")
        step = min(self._link.batch_size, pacer.portion) if pacer else self._link.batch_size
        while chunk := memoryview(await stream.read()):
            if size is not None and position + len(chunk) > size:
                raise _WrongBytesError(
                    f"size mismatch: more than the declared {size} bytes arrived"
                )
            for start in range(0, len(chunk), step):
                piece = chunk[start : start + step]
                if pacer:
                    await pacer.admit(len(piece))
                # A source that cannot resume repeats bytes. Ours stay, in case it drops earlier.
                new = piece[spool.held - position :]
                position += len(piece)
                if new:
                    await spool.add(new)
                    self._link.on_progress(self._artifact, spool.held)
        if position < spool.held:
            raise _WrongBytesError(f"size mismatch: the source has only {position} bytes")
