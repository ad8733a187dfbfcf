"""Leads an image from its source to a slot's handler, and takes the update back if that halts."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from agent.artifacts.bandwidth import Pacer
from agent.artifacts.download import Link
from agent.artifacts.shortcuts import older_versions
from agent.artifacts.threads import in_thread
from agent.domain.backend import Backend, Canceling, Source
from agent.domain.decide import Situation, hold_on_downtime
from agent.domain.errors import (
    Cause,
    ConfigError,
    StepError,
    TryLaterError,
    UpdateError,
    WaitError,
)
from agent.domain.handler import Effect, Handler, Job
from agent.domain.plan import Change
from agent.domain.recipe import Artifact, Digest
from agent.domain.stream import CannotStreamError, Stream, StreamHaltedError
from agent.domain.transaction import MAX_TRIES_WITHOUT_ROLLBACK, Boot, is_only_streamed
from agent.domain.update import Phase, Progress, Update
from agent.host.logs import log
from agent.host.retry import RetryPolicy
from agent.host.tasks import in_background, race
from agent.update.interrupts import Interrupts
from agent.update.observe import Observer
from agent.update.recorder import Recorder
from agent.update.storage import Storage
from agent.update.streamable import fits, stored_instead, tool_vouches
from agent.update.workspace import remove_workspaces

if TYPE_CHECKING:
    from agent.artifacts.stream.image import ImageStream
    from agent.artifacts.stream.pieces import Pieces

_LOOK = 0.25  # seconds between looks for a stop, a cancel or a pause
_CHANGED = "the offer has changed"

_Halted = asyncio.Future[StreamHaltedError]


@dataclass
class _Flow:
    """The time from a stream's first bytes to its latest."""

    show: Callable[[Artifact, int], None]
    seconds: float = 0
    _began: float | None = None

    def note(self, artifact: Artifact, done: int) -> None:
        now = time.monotonic()
        self._began = self._began or now
        self.seconds = now - self._began
        self.show(artifact, done)


@dataclass
class Streamer:
    storage: Storage
    recorder: Recorder
    observer: Observer
    interrupts: Interrupts
    retry: RetryPolicy
    bandwidth_limit: int | None
    _asked: tuple[Backend, Situation] | None = None
    _read_once: tuple[Digest, "Pieces"] | None = None  # outlasts a halt, since it was dear

    @contextmanager
    def from_source(self, backend: Backend, situation: Situation) -> Iterator[None]:
        """Outside this, as after a restart, a stream halts: its offer must be heard anew."""
        self._asked = backend, situation
        try:
            yield
        finally:
            self._asked = None

    async def backup(self, update: Update, handler: Handler, job: Job) -> None:
        async with self._streaming(update) as stream:
            await handler.backup(replace(job, stream=stream))

    async def install(self, update: Update, handler: Handler, job: Job) -> Effect:
        """When it raises StreamHaltedError, the old slot is the good one, and off trial."""
        if self._asked is None:
            update.amend(streams_cut=(cuts := update.progress.streams_cut + 1))
            if cuts >= MAX_TRIES_WITHOUT_ROLLBACK:
                raise UpdateError(Cause.INTERRUPTED, f"the stream was interrupted {cuts} times")
        try:
            async with self._streaming(update) as stream:
                return await handler.install(replace(job, stream=stream))
        except StreamHaltedError:
            await handler.rollback(job)
            await handler.verify_rollback(job)
            raise

    async def require_leave(self, update: Update, boot: Boot) -> None:
        """Before each step. A stream may take hours, so the policy is asked anew after it."""
        if not is_only_streamed(update):
            return
        source, observer = self.recorder.source_named(update.source), self.observer
        # A slot on trial cannot wait. Only a list without `ARM` gets here on one.
        if not boot.on_new_slot and not source.on_site:
            system = await observer.inventory.collect(await self.storage.journal.known())
            situation = await observer.add_local_facts(Situation(source, system, update.offer))
            if hold := await asyncio.to_thread(hold_on_downtime, situation):
                await self.recorder.save(update, waiting_for=hold.reason)
                raise WaitError(hold.reason, hold.seconds)
        update.amend(waiting_for="")

    @asynccontextmanager
    async def putting_back(self, update: Update) -> AsyncIterator[None]:
        """After a halt nothing is changed, so the update waits like any that has not begun."""
        try:
            yield
        except StreamHaltedError as halt:
            await self._put_back(update, halt)
            raise

    async def _put_back(self, update: Update, halt: StreamHaltedError) -> None:
        journal, before = self.storage.journal, update.progress
        log.warning("the stream has halted", reason=str(halt))
        update.amend(phase=Phase.WAITING)
        update.progress = Progress(
            update.phase,
            approved=before.approved,
            cancel=before.cancel,
            withdrawn=before.withdrawn,
            first_boot=before.first_boot,
            waiting_for=str(halt),
            streams_cut=before.streams_cut,
        )
        await self.recorder.save(update)
        if isinstance(halt, CannotStreamError):
            stored, *others = update.plan.changes
            changes = (stored_instead(stored, str(halt)), *others)
            await journal.replace_plan(update, replace(update.plan, changes=changes))
        kept = (await journal.memory()).kept_backups
        await asyncio.to_thread(remove_workspaces, self.storage.folder.work, kept)

    @asynccontextmanager
    async def _streaming(self, update: Update) -> AsyncIterator[Stream]:
        from agent.artifacts.stream.image import ImageStream

        if self._asked is None:
            raise StreamHaltedError("the stream was interrupted", decide_again=True)
        (backend, situation), change = self._asked, update.plan.changes[0]
        (artifact,), activity = change.image.artifacts, self.recorder.activity
        limit = None if backend.source.on_site else self.bandwidth_limit
        flow = _Flow(activity.fetched)
        link = Link(backend, self.retry, Pacer(limit) if limit else None, flow.note, 0)
        seeds = older_versions(update.plan, self.storage.folder.cache)[artifact.digest]
        try:
            async with (
                in_background(self._watch(update, backend, situation)) as halted,
                self._judging_breaks(backend, situation, flow, halted),
            ):
                open_stream = partial(
                    ImageStream,
                    artifact,
                    seeds=seeds,
                    link=link,
                    timeout=change.module.settings.timeout,
                    halted=halted,
                )
                pieces = await self._index(artifact, link, halted)
                activity.track([artifact])
                pieces = pieces or await self._without_index(change, backend.source, open_stream)
                yield open_stream(pieces)
        finally:
            activity.track([])

    @asynccontextmanager
    async def _judging_breaks(
        self, backend: Backend, situation: Situation, flow: _Flow, halted: _Halted
    ) -> AsyncIterator[None]:
        """Tells a wait from a failure, and notes what the link or the server has cost."""
        try:
            yield
        except (StreamHaltedError, UpdateError) as error:
            halt = error
            if isinstance(error, UpdateError):
                if await self._is_withdrawn(backend, situation):  # its files go with it
                    raise StreamHaltedError(_CHANGED, decide_again=True) from None
                if not backend.source.plain_folder:
                    raise
                halt = StreamHaltedError(f"the upload is not complete: {error}")
            asked_for = halted.done() or isinstance(halt, CannotStreamError)
            if flow.seconds and not asked_for and not backend.source.on_site:
                cost = flow.seconds, time.time()
                with suppress(TryLaterError):  # the halt must reach the handler's rollback
                    await self.storage.journal.remember(
                        lambda m: replace(m, stream_breaks=m.stream_breaks.after(*cost))
                    )
            raise halt from None

    async def _index(self, artifact: Artifact, link: Link, halted: _Halted) -> "Pieces | None":
        from agent.artifacts.chunks.index import MAX_INDEX, Index

        if not artifact.chunks or ((file := artifact.chunks.index).size or 0) > MAX_INDEX:
            return None
        cache, limit = self.storage.cache, self.bandwidth_limit
        fetching = cache.fetch([file], link.source, link.retry, bandwidth_limit=limit)
        try:
            if (fetched := await race(fetching, asyncio.wait([halted]))).cancelled():
                raise halted.result()
            fetched.result()
            return await in_thread(partial(Index.read, await cache.verified(file), artifact))
        except (UpdateError, StepError) as error:
            log.warning("cannot use the chunk index", file=artifact.filename, reason=str(error))
            return None
        except StreamHaltedError:
            raise
        except (TryLaterError, ConfigError) as error:
            raise StreamHaltedError(str(error)) from None

    async def _without_index(
        self, change: Change, source: Source, open_stream: Callable[["Pieces"], "ImageStream"]
    ) -> "Pieces":
        from agent.artifacts.stream.pieces import FirstReading, Unchecked

        (artifact,) = change.image.artifacts
        assert artifact.size
        if self._read_once is None or self._read_once[0] != artifact.digest:
            cache, state_dir = self.storage.cache, self.storage.folder.path
            if artifact.chunks and await fits([artifact], cache, state_dir):
                raise CannotStreamError("its chunk index cannot be used")
            if tool_vouches(change, source):
                return Unchecked(artifact.size)
            log.info("reading the image twice, for want of a chunk index", file=artifact.filename)
            await open_stream(reading := FirstReading(artifact, artifact.size)).skim()
            reading.prove()
            self._read_once = artifact.digest, reading
        return self._read_once[1]

    async def _watch(
        self, update: Update, backend: Backend, situation: Situation
    ) -> StreamHaltedError:
        """Returns once there is a reason to halt. A stream may take hours."""
        async with in_background(self._await_withdrawal(backend, situation)) as withdrawn:
            while not self.interrupts.stopping.is_set():
                if self.interrupts.awaiting_safety:
                    return StreamHaltedError("the stream has made way for a bundle or a reload")
                if withdrawn.done():
                    return StreamHaltedError(_CHANGED, decide_again=True)
                if update.progress.cancel:
                    return StreamHaltedError("the update is canceled", decide_again=True)
                with suppress(TryLaterError):
                    if not backend.source.on_site and (await self.storage.journal.memory()).paused:
                        return StreamHaltedError("updates are paused", decide_again=True)
                await asyncio.sleep(_LOOK)
        return StreamHaltedError("stopped; the next start begins the stream anew")

    async def _await_withdrawal(self, backend: Backend, situation: Situation) -> None:
        if isinstance(backend, Canceling) or not backend.source.repeats_offer:
            await asyncio.Event().wait()  # a cancellation reaches `progress.cancel`
        while True:
            await asyncio.sleep(backend.poll_interval)
            if await self._is_withdrawn(backend, situation):
                return

    async def _is_withdrawn(self, backend: Backend, situation: Situation) -> bool:
        assert situation.offer
        with suppress(TryLaterError, ConfigError):
            if isinstance(backend, Canceling):  # its `poll` would accept a cancellation
                return await backend.is_canceled(situation.offer)
            now = await self.observer.poll_again(backend, situation)
            return bool(now.objection) or not now.has_offer(situation.offer)
        return False
