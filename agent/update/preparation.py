"""From an open plan to the point where installing may begin. No module is touched here."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.domain.backend import Backend, Offer
from agent.domain.errors import (
    Cause,
    ConfigError,
    NoSpaceError,
    TryLaterError,
    UpdateError,
    WaitError,
)
from agent.domain.memory import BUNDLE_SOURCE
from agent.domain.plan import Plan
from agent.domain.recipe import Digest
from agent.domain.system import System
from agent.domain.transaction import CANCELED_BY_OPERATOR
from agent.domain.update import Phase, Update
from agent.host.logs import log
from agent.host.space import require_space
from agent.store.database import RESERVE
from agent.update.interrupts import unless
from agent.update.parts import Parts
from agent.update.policy import Hold
from agent.update.workspace import MAX_PRIVATE_COPY

# So long after the server last confirmed an offer, installing may begin without its word.
_CONFIRMATION_LASTS = 600
_QUICK_CONFIRMATION = 10


class WithdrawnError(UpdateError):
    def __init__(self) -> None:
        super().__init__(Cause.CANCELED, "the server withdrew or replaced the offer")


class Preparation:
    """`offer` and `system` are fresh when it is made."""

    def __init__(
        self,
        parts: Parts,
        backend: Backend,
        cache: Cache,
        update: Update,
        offer: Offer,
        system: System,
    ) -> None:
        self._parts = parts
        self._backend = backend
        self._cache = cache
        self._update = update
        self._offer = offer
        self._system = system
        self._confirmed = time.monotonic()

    async def run(self) -> bool:
        """Whether to install: a download-only offer ends here.

        Raises UpdateError if the update fails or is canceled, and TryLaterError if it must wait.
        """
        update = self._update
        await self._check_download()
        if self._offer.asks_consent:
            await self._backend.answer(self._offer, approved=True)
            await self._confirm()
            await self._check_download()
        if update.progress.downloaded and not self._offer.download_only:
            await self._check_install()
        await self._require_space()
        await self._parts.recorder.save(update, phase=Phase.DOWNLOADING, waiting_for="")
        # Also after a wait: the cache proves each file anew, and fetches what has rotted.
        await self._download()
        if self._offer.download_only:
            return False
        await self._parts.recorder.save(update, downloaded=True)
        await self._confirm_if_possible()
        await self._require_space()
        await self._check_install()
        return True

    async def _check_download(self) -> None:
        paused = (await self._parts.journal.memory()).paused
        await self._obey(
            self._parts.policy.before_download(self._update, self._offer, paused=paused)
        )

    async def _check_install(self) -> None:
        paused = (await self._parts.journal.memory()).paused
        policy = self._parts.policy
        await self._obey(
            policy.before_install(self._update, self._offer, self._system, paused=paused)
        )

    async def _obey(self, hold: Hold | None) -> None:
        if self._update.progress.cancel:
            raise UpdateError(CANCELED_BY_OPERATOR.cause, CANCELED_BY_OPERATOR.message)
        if hold:
            await self._parts.recorder.save(self._update, phase=hold.phase, waiting_for=hold.reason)
            raise WaitError(hold.reason, hold.seconds)

    async def _require_space(self) -> None:
        plan, folder = self._update.plan, self._parts.folder
        needs = [(Path(path), size) for c in plan.changes for path, size in c.traits.space]
        copied = {a for c in plan.changes if c.traits.shares_files for a in c.image.artifacts}
        sizes = [
            a.size or 0 for a in (*copied, *(a for c in plan.changes for a in c.previous_artifacts))
        ]
        needs.append((folder.work, RESERVE + sum(s for s in sizes if s <= MAX_PRIVATE_COPY)))
        needs.append((folder.cache, await self._cache.missing_bytes(plan.artifacts)))
        try:
            await self._make_room(needs)
        except NoSpaceError:
            reason = "there is not enough disk space"
            with suppress(NoSpaceError):
                await self._parts.recorder.save(
                    self._update, phase=Phase.WAITING, waiting_for=reason
                )
            raise

    async def _make_room(self, needs: list[tuple[Path, int]]) -> None:
        """Patches, and bases that are kept only for them, must not crowd out the update."""
        try:
            await asyncio.to_thread(require_space, needs)
        except NoSpaceError:
            artifacts = self._update.plan.artifacts
            if not any(artifact.deltas for artifact in artifacts):
                raise
            held = (await self._parts.journal.known()).held_digests
            await self._cache.prune({artifact.digest for artifact in artifacts} | held)
            await asyncio.to_thread(require_space, needs)

    async def _download(self) -> None:
        parts, artifacts = self._parts, self._update.plan.artifacts
        is_local = self._update.source == BUNDLE_SOURCE
        fetching = asyncio.create_task(
            self._cache.fetch(
                artifacts,
                self._backend,
                parts.retry,
                bandwidth_limit=None if is_local else parts.policy.config.bandwidth_limit,
                installed=_installed_files(self._update.plan),
                on_start=parts.activity.track,
                on_progress=parts.activity.fetched,
            )
        )
        try:
            while not await unless(parts.interrupts.nudged, self._watch(fetching)):
                parts.interrupts.check_stop()
                parts.interrupts.nudged.clear()
                await self._check_download()
            fetching.result()
        except UpdateError as error:
            if error.cause is not Cause.CANCELED:
                await self._confirm_if_possible()  # the files go when their recipe does
            raise
        finally:
            fetching.cancel()
            await asyncio.gather(fetching, return_exceptions=True)
            parts.activity.track([])

    async def _watch(self, fetching: asyncio.Task[None]) -> None:
        """Keep polling during a long download, to hear of a withdrawal."""
        while True:
            interval = self._backend.poll_interval or self._parts.poll_interval
            if (await asyncio.wait([fetching], timeout=interval))[0]:
                return
            with suppress(TryLaterError, ConfigError):
                await self._confirm()

    async def _confirm_if_possible(self) -> None:
        self._system = await self._parts.take_inventory()
        if time.monotonic() - self._confirmed > _CONFIRMATION_LASTS:
            await self._confirm()
            return
        try:
            async with asyncio.timeout(_QUICK_CONFIRMATION):
                await self._confirm()
        except (TimeoutError, TryLaterError, ConfigError):
            log.warning("the server did not confirm its offer again; going on with the last word")

    async def _confirm(self) -> None:
        offer = await self._backend.poll(self._system)
        if offer is None or offer.key != self._offer.key:
            raise WithdrawnError
        recipe = await self._backend.read_recipe(offer)
        if recipe is None or recipe.fingerprint != self._update.plan.recipe.fingerprint:
            raise WithdrawnError
        self._offer, self._confirmed = offer, time.monotonic()


def _installed_files(plan: Plan) -> dict[Digest, list[Path]]:
    """For each artifact, the paths that it replaces: they may be the base of a patch."""
    files: dict[Digest, list[Path]] = {}
    for change in plan.changes:
        if (target := Path(change.traits.target or "")).is_absolute():
            for artifact in change.image.artifacts:
                files.setdefault(artifact.digest, []).append(target)
    return files
