"""Takes one offer to its end: judge it, prepare it, install it, and tidy up."""

import asyncio
import uuid
from dataclasses import replace
from typing import Any

from agent.artifacts.cache import Cache
from agent.domain.backend import Backend, Offer
from agent.domain.errors import Cause, StepError, TryLaterError, UpdateError
from agent.domain.memory import BUNDLE_SOURCE, Memory, Result
from agent.domain.plan import Plan
from agent.domain.recipe import Recipe
from agent.domain.steps import forward_steps
from agent.domain.system import UNKNOWN_VERSION, System
from agent.domain.transaction import CANCELED_BY_OPERATOR
from agent.domain.update import UNTOUCHED, Failure, Phase, Progress, Update
from agent.host.clock import time_after
from agent.host.logs import log
from agent.host.space import is_disk_full, no_space
from agent.store.database import RESERVE
from agent.store.outbox import MAX_MESSAGES, Outbox
from agent.store.reading import SERVER_CHANNEL
from agent.update.late_cancel import heeding_cancel
from agent.update.parts import Parts
from agent.update.performer import Performer
from agent.update.planner import Planner, has_outgrown
from agent.update.preparation import Preparation, WithdrawnError
from agent.update.transaction import Transaction
from agent.update.workspace import Workspace, find_orphans, sweep

Entry = dict[str, Any]  # an update that has ended, as `history` shows it


class Engine:
    """Serves one round: its cache trusts only hashes that it has taken itself."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._journal = parts.journal
        self._recorder = parts.recorder
        self._cache = Cache(parts.folder.cache)
        self.ended: Entry | None = None  # the latest update to end in this round

    async def recover(self) -> None:
        """Finish whatever has begun to change modules. Needs no network."""
        update = await self._recorder.current()
        if update is None:
            await self._face_loss()
            await self._tidy()
        elif update.phase not in UNTOUCHED:
            log.info("resuming an update", recipe=update.plan.recipe.name, phase=update.phase)
            await self._install(update, None)
        elif update.progress.cancel:
            await self._end(update, CANCELED_BY_OPERATOR, Result.FAILED)
        elif update.source == BUNDLE_SOURCE:
            stranded = Failure(Cause.CANCELED, "the bundle's installation did not begin")
            await self._end(update, stranded, None, announce=False)

    async def pursue(self, backend: Backend, offer: Offer | None, system: System) -> None:
        """Act on a backend's fresh answer, as far as policy allows."""
        is_server = backend.name != BUNDLE_SOURCE
        update = await self._recorder.current()
        verdict = (await self._journal.memory()).verdict_on(offer) if offer and is_server else None
        if update is None and (offer is None or (verdict and verdict.still_met_by(system))):
            return
        if offer and offer.download_only and verdict and verdict.result is Result.DOWNLOADED:
            return
        recipe, refusal = None, None
        try:
            recipe = await backend.read_recipe(offer) if offer else None
        except UpdateError as error:
            refusal = error
        if update and refusal and offer and offer.key == update.offer.key:
            await self._end(update, Failure(refusal.cause, str(refusal)), Result.REFUSED)
            return
        if update and not await self._still_stands(update, backend, offer, recipe, system):
            update = None
        if offer is None:
            return
        if update is None and recipe and not (verdict and verdict.forbids(recipe.fingerprint)):
            try:
                update = await self._open(backend, offer, recipe, system)
            except UpdateError as error:
                refusal = error
        if refusal:
            await self._refuse(backend, offer, recipe, system, refusal)
        elif recipe is None and is_server:
            await self._journal.remember(lambda memory: memory.with_offer(None))
        elif update:
            await self._carry_out(update, backend, offer, system)

    async def _still_stands(
        self,
        update: Update,
        backend: Backend,
        offer: Offer | None,
        recipe: Recipe | None,
        system: System,
    ) -> bool:
        """Whether an update that has waited is still wanted and still right. If not, end it."""
        same_action = offer and (backend.name, offer.key) == (update.source, update.offer.key)
        if not same_action:
            reason = str(WithdrawnError())
            if backend.name == BUNDLE_SOURCE:
                # The server's offer still stands, and is judged afresh at the next poll.
                reason = "a bundle took its place"
            failure = Failure(Cause.CANCELED, reason)
            await self._end(update, failure, None, announce=backend.name != BUNDLE_SOURCE)
            return False
        if recipe is None or recipe.fingerprint != update.plan.recipe.fingerprint:
            # With a new recipe under the same action, a final report would close that action.
            failure = Failure(Cause.CANCELED, str(WithdrawnError()))
            await self._end(update, failure, None, announce=recipe is None)
            return False
        if has_outgrown(system, update.plan, recipe):
            failure = Failure(Cause.CANCELED, "the system changed meanwhile; planned again")
            await self._end(update, failure, None, announce=False)
            return False
        planned = [c.module for c in update.plan.changes if c.module.version != UNKNOWN_VERSION]
        seen = await self._parts.inventory.observe(
            [m for m in planned if m.probed or m.settings.discover]
        )
        present = {module.id for module in system.modules}
        for module in planned:
            now = seen.get(module.id, module)
            # A probe that fails just now must not cost the update its consent.
            if isinstance(now, StepError) and module.id in present:
                continue
            if isinstance(now, StepError) or now.version != module.version:
                failure = Failure(Cause.CANCELED, f"{module.id} changed meanwhile; planned again")
                await self._end(update, failure, None, announce=False)
                return False
        return True

    async def _open(
        self, backend: Backend, offer: Offer, recipe: Recipe, system: System
    ) -> Update | None:
        parts, known = self._parts, await self._journal.known()
        if blocked := known.memory.blocked:
            reason = (
                f"installs are blocked: {blocked}; check the modules, then run `soup-agent retry`"
            )
            raise UpdateError(Cause.DEVICE, reason)
        planner = Planner(parts.policy.config, parts.make_handler, parts.folder.path, self._cache)
        plan = await planner.plan(recipe, system, known)
        if not plan.changes and backend.name == BUNDLE_SOURCE:
            return None
        verdict = known.memory.verdict_on(offer)
        if backend.name != BUNDLE_SOURCE and verdict and verdict.leaves_nothing_of(plan):
            await self._journal.remember(lambda memory: memory.with_system(system))
            return None
        update = await self._new_update(backend, offer, plan)
        if not plan.changes:
            update.amend(phase=Phase.SUCCEEDED)
            self.ended = await self._recorder.close(update, Result.SUCCEEDED, system)
            return None
        bases = {delta.base for artifact in plan.artifacts for delta in artifact.deltas}
        await self._cache.prune({a.digest for a in plan.downloads} | bases | known.held_digests)
        await self._recorder.open(update)
        log.info("offered", recipe=recipe.name, version=recipe.version, modules=len(plan.changes))
        return update

    async def _new_update(self, backend: Backend, offer: Offer, plan: Plan) -> Update:
        if await Outbox(self._parts.database).count(SERVER_CHANNEL) >= MAX_MESSAGES:
            raise TryLaterError(
                f"{MAX_MESSAGES} reports are undelivered; no update starts until they are "
                "delivered, or carried off with `soup-agent bundle export-reports`"
            )
        return Update(
            str(uuid.uuid4()), backend.name, offer, plan, time_after(), forward_steps(plan)
        )

    async def _refuse(
        self,
        backend: Backend,
        offer: Offer,
        recipe: Recipe | None,
        system: System,
        why: UpdateError,
    ) -> None:
        recipe = recipe or Recipe(offer.recipe_id, offer.recipe_id, "", "")
        verdict = (await self._journal.memory()).verdict_on(offer)
        if (
            verdict
            and backend.name != BUNDLE_SOURCE
            and verdict.covers(recipe.fingerprint, why.cause)
        ):
            log.info("the offer is refused, and the server knows its outcome", reason=str(why))
            return
        update = await self._new_update(backend, offer, Plan(recipe, system.gateway))
        await self._end(update, Failure(why.cause, str(why)), Result.REFUSED)

    async def _carry_out(
        self, update: Update, backend: Backend, offer: Offer, system: System
    ) -> None:
        parts = self._parts
        try:
            install = await Preparation(parts, backend, self._cache, update, offer, system).run()
        except UpdateError as error:
            result = None if isinstance(error, WithdrawnError) else Result.FAILED
            if error.cause in (Cause.SIGNATURE, Cause.RECIPE):
                result = Result.REFUSED
            await self._end(update, Failure(error.cause, str(error)), result)
            return
        except TryLaterError as error:
            if update.source == BUNDLE_SOURCE:  # no poll would bring the bundle back
                await self._end(update, Failure(Cause.CANCELED, str(error)), None, announce=False)
            raise
        if not install:
            update.amend(phase=Phase.DOWNLOADED)
            self.ended = await self._recorder.close(update, Result.DOWNLOADED)
            return
        boot_id = await parts.rebooter.boot_id()
        await parts.database.hold_reserve()
        try:
            await Workspace(parts.folder.work, update, self._cache).create()
        except OSError as error:
            raise no_space(parts.folder.work, RESERVE) if is_disk_full(error) else error from None
        await self._recorder.save(update, phase=Phase.INSTALLING, first_boot=boot_id)
        async with heeding_cancel(parts, backend, update):
            await self._install(update, system)

    async def _install(self, update: Update, system: System | None) -> None:
        parts = self._parts
        workspace = Workspace(parts.folder.work, update, self._cache)
        performer = Performer(
            update, workspace, parts.make_handler, parts.inventory, parts.interrupts.stopping
        )
        with parts.interrupts.changing_modules():
            await Transaction(
                update, self._recorder, performer, parts.rebooter, parts.interrupts, parts.activity
            ).run()
            result = Result.SUCCEEDED if update.phase is Phase.SUCCEEDED else Result.FAILED
            self.ended = await self._recorder.close(update, result, system)
            await self._tidy()

    async def _end(
        self, update: Update, failure: Failure, result: Result | None, *, announce: bool = True
    ) -> None:
        """End an update that has touched nothing."""
        phase = Phase.CANCELED if failure.cause is Cause.CANCELED else Phase.FAILED
        update.amend(phase=phase, failure=failure)
        entry = await self._recorder.close(update, result, announce=announce)
        if announce:
            self.ended = entry

    async def _face_loss(self) -> None:
        """After a lost database, claim nothing that cannot be proven."""
        loss = (await self._journal.memory()).unhandled_loss
        if loss is None:
            return
        folders, update = await asyncio.to_thread(find_orphans, self._parts.folder.work)
        log.error("the stored versions are lost; installs are blocked until `retry`", reason=loss)
        if update and update.id not in (await self._journal.memory()).kept_backups:
            update.progress = Progress(
                Phase.INCONSISTENT,
                failure=Failure(Cause.STATE_LOST, f"the update's journal was lost: {loss}"),
                doubtful=tuple(change.module.id for change in update.plan.changes),
            )
            self.ended = await self._recorder.close(update, Result.FAILED)

        def block(memory: Memory) -> Memory:
            return replace(memory, unhandled_loss=None, kept_backups=tuple(folders))

        await self._journal.remember(block)

    async def _tidy(self) -> None:
        """With no update open. Writes nothing if there is nothing to remove."""
        known = await self._journal.known()
        if known.memory.unhandled_loss:
            return  # which backups to keep is not yet decided
        try:
            await asyncio.to_thread(sweep, self._parts.folder.work, known.memory.kept_backups)
            await self._parts.database.release_reserve()
            await self._cache.prune(known.held_digests | set(known.memory.reusable))
        except OSError as error:
            log.warning("cannot remove what an update left behind", reason=str(error))
