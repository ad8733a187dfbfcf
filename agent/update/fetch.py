"""Brings an update's files into the cache. No module is touched here."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from agent.artifacts.shortcuts import older_versions
from agent.domain.backend import Backend, Canceling, Offer
from agent.domain.decide import Do, Situation, awaits_upload, decide
from agent.domain.errors import (
    AgentError,
    ConfigError,
    NoSpaceError,
    StepError,
    TryLaterError,
    UpdateError,
)
from agent.domain.handler import Pulling
from agent.domain.plan import Plan
from agent.domain.update import Phase, Update
from agent.host.retry import RetryPolicy
from agent.host.tasks import in_background, unless
from agent.update.decrypt import decrypt_files
from agent.update.interrupts import Interrupts
from agent.update.observe import Observer
from agent.update.recorder import Recorder
from agent.update.storage import Storage

_CANCEL_LOOK = 5  # seconds between looks, where a server can be asked for just that
_QUIET_TRY = 15  # seconds; longer than the retries of a file that is still missing


@dataclass
class Fetcher:
    storage: Storage
    recorder: Recorder
    observer: Observer
    interrupts: Interrupts
    retry: RetryPolicy
    bandwidth_limit: int | None

    async def fetch(self, update: Update, backend: Backend, situation: Situation) -> Situation:
        """Returns the situation afterwards; early, if `decide` no longer asks for the files."""
        await self._require_space(update)
        begin = partial(self.recorder.save, update, phase=Phase.DOWNLOADING, waiting_for="")
        if not (again := awaits_upload(update)):
            await begin()
        async with in_background(self._download(update, backend)) as download:
            if again:  # to find the upload still unfinished is no news for the server or the flash
                await asyncio.wait([download], timeout=_QUIET_TRY)
                if not (download.done() and download.result()):
                    await begin()
            while True:
                watching = self._watch(download, backend, situation)
                if news := await unless(self.interrupts.nudged, watching):
                    situation = news
                else:
                    self.interrupts.check_stop()
                    self.interrupts.nudged.clear()
                if download.done():
                    break
                situation = await self.observer.add_local_facts(situation)
                if (await asyncio.to_thread(decide, situation)).do is not Do.FETCH:
                    return situation
        if isinstance(error := download.result(), UpdateError):  # the files go when the offer does
            return await self.observer.observe_again(backend, replace(situation, fetch_error=error))
        if error:
            raise error
        situation = replace(situation, fetched=True)
        if situation.offer and situation.offer.download_only:
            return situation
        await self.recorder.save(update, downloaded=True)
        await self._require_space(update)
        return await self.observer.observe_again(backend, situation)

    async def _download(self, update: Update, backend: Backend) -> AgentError | None:
        activity, plan = self.recorder.activity, update.plan
        try:
            await self.storage.cache.fetch(
                [artifact.encrypted or artifact for artifact in plan.artifacts],
                backend,
                self.retry,
                bandwidth_limit=None if backend.source.on_site else self.bandwidth_limit,
                installed=older_versions(plan, self.storage.folder.cache),
                on_start=activity.track,
                on_progress=activity.fetched,
            )
            if (plain := await decrypt_files(plan, self.storage.cache, backend)) is not plan:
                await self.storage.journal.replace_plan(update, plain)
            await self._pull(plain)
        except AgentError as error:
            return error
        finally:
            activity.track([])
        return None

    async def _pull(self, plan: Plan) -> None:
        for change in plan.changes:
            if isinstance(handler := self.observer.inventory.make_handler(change.module), Pulling):
                with suppress(StepError):
                    await handler.pull(change.image, self.storage.cache.verified)

    async def _watch(
        self, download: asyncio.Task[object], backend: Backend, situation: Situation
    ) -> Situation:
        """Until the download ends or a poll is due: a long one must hear of a withdrawal."""
        due = time.monotonic() + backend.poll_interval
        while (left := due - time.monotonic()) > 0:
            await asyncio.wait([download], timeout=min(left, _CANCEL_LOOK))
            if download.done() or await _is_canceled(backend, situation.offer):
                break
        if not download.done():
            with suppress(TryLaterError, ConfigError):
                return await self.observer.poll_again(backend, situation)
        return situation

    async def _require_space(self, update: Update) -> None:
        try:
            await self.storage.make_room(update.plan)
        except NoSpaceError as error:
            stored = (c for c in update.plan.changes if c.traits.why_stored)
            why = "".join(f"; {c.module.id} is not streamed: {c.traits.why_stored}" for c in stored)
            reason = f"there is not enough disk space{why}"
            with suppress(NoSpaceError):
                await self.recorder.save(update, phase=Phase.WAITING, waiting_for=reason)
            raise NoSpaceError(f"{error}{why}") from None


async def _is_canceled(backend: Backend, offer: Offer | None) -> bool:
    with suppress(TryLaterError, ConfigError, TimeoutError):
        async with asyncio.timeout(_CANCEL_LOOK):
            return bool(
                offer and isinstance(backend, Canceling) and await backend.is_canceled(offer)
            )
    return False
