"""What the agent remembers between updates, and what follows from it for the next offer."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TypeVar

from agent.domain.backend import Offer
from agent.domain.errors import Cause
from agent.domain.outcome import versions_now
from agent.domain.patience import Spacing
from agent.domain.plan import Plan
from agent.domain.recipe import Digest, Recipe
from agent.domain.releases import Release
from agent.domain.repair import Repair, after_failed_try
from agent.domain.software import Software
from agent.domain.stream import Breaks
from agent.domain.system import MAX_MODULES, UNKNOWN_VERSION, Module, System
from agent.domain.text import differs
from agent.domain.update import Phase, Update

T = TypeVar("T")
_MAX_KEPT_BACKUPS = 3
_MAX_EARLIER_FAILURES = 10
_SHORT_FINGERPRINT = 16


class Result(StrEnum):
    SUCCEEDED = "succeeded"
    DOWNLOADED = "downloaded"
    FAILED = "failed"
    REFUSED = "refused"


@dataclass(frozen=True)
class Verdict:
    """What the server was last told about its offer."""

    offer: Offer
    fingerprint: str
    result: Result
    cause: Cause = Cause.NONE
    repeats: int = 1
    versions: dict[str, str] = field(default_factory=dict)  # the system, after a success
    roster: str = ""  # the system's, when the plan was made

    def already_installed(self, modules: Iterable[Module], recipe: Recipe | None = None) -> bool:
        """The offer succeeded, with this recipe if one is given, and these modules are unchanged.

        What counts is the version that it left, since a target query may accept another.
        """
        same_recipe = recipe is None or recipe.fingerprint == self.fingerprint
        return self.result is Result.SUCCEEDED and all(
            same_recipe
            and m.id in self.versions
            and (m.version == UNKNOWN_VERSION or m.same(m.version, self.versions[m.id]))
            for m in modules
        )

    def outlasts(self, offer: Offer | None, system: System) -> bool:
        """An offer that is not made while a module is away, or silent, has not been withdrawn."""
        if self.result is Result.SUCCEEDED or (offer and offer.key == self.offer.key):
            return True
        return self.result is Result.FAILED and self.roster not in ("", system.roster)


@dataclass(frozen=True)
class Memory:
    verdict: Verdict | None = None
    earlier_failures: tuple[Verdict, ...] = ()  # of other offers, which may come back
    paused: bool = False
    blocked: str | None = None  # why only a recipe that mends the doubtful modules is installed
    doubtful: tuple[str, ...] = ()
    repairs: tuple[Repair, ...] = ()  # the latest is worked on
    kept_backups: tuple[str, ...] = ()  # ids of updates whose work folders stay
    reusable: tuple[Digest, ...] = ()  # downloads of the latest update, if it did not succeed
    seen: dict[str, str] = field(default_factory=dict)  # what each probe last answered
    # By module: the recipe that it last got, and how often in a row.
    installs: dict[str, tuple[str, int]] = field(default_factory=dict)
    resending: Spacing = field(default_factory=Spacing)  # of the reports that were refused
    stream_breaks: Breaks = field(default_factory=Breaks)
    versions_lost: bool = False  # configured versions can no longer be believed
    unhandled_loss: str | None = None  # what happened to the previous database
    decision: str | None = None  # the reason of the latest one, for `status`
    told: tuple[str, str] = ("", "")  # see Contact
    faults: tuple[str, ...] = ()  # of the latest inventory, for `status`
    releases: dict[str, Release] = field(default_factory=dict)  # each source's latest success
    software: dict[str, Software] = field(default_factory=dict)  # by module id, where it has a name

    def is_being_mended(self, module_id: str) -> bool:
        """Also once `retry` has lifted the block."""
        return any(module_id in repair.update.progress.doubtful for repair in self.repairs)

    def verdict_on(self, offer: Offer) -> Verdict | None:
        verdicts = filter(None, (self.verdict, *self.earlier_failures))
        return next((verdict for verdict in verdicts if verdict.offer.key == offer.key), None)

    def times_installed(self, recipe: Recipe, module_id: str) -> int:
        fingerprint, times = self.installs.get(module_id, ("", 0))
        return times if fingerprint == recipe.fingerprint[:_SHORT_FINGERPRINT] else 0

    def with_offer(self, offer: Offer | None, system: System) -> "Memory":
        """A failed offer that was withdrawn gets a new chance if it is made again."""
        verdict = self.verdict if self.verdict and self.verdict.outlasts(offer, system) else None
        earlier = tuple(v for v in self.earlier_failures if v.outlasts(offer, system))
        told = self.told if offer and repr(offer.key) == self.told[0] else ("", "")
        return replace(self, verdict=verdict, earlier_failures=earlier, told=told)

    def with_inventory(self, system: System) -> "Memory":
        faults = tuple(fault.message for fault in system.faults)
        faults = faults if differs(faults, self.faults) else self.faults
        shown = {module.id: module.version for module in system.modules if module.probed}
        return replace(self, seen=_bounded(self.seen | shown), faults=faults)

    def with_system(self, system: System) -> "Memory":
        """The system has changed since the offer succeeded, but needs nothing from it."""
        earlier = self.verdict.versions if self.verdict else {}
        versions = {
            m.id: earlier.get(m.id, m.version) if m.version == UNKNOWN_VERSION else m.version
            for m in system.modules
        }
        return replace(self, verdict=self.verdict and replace(self.verdict, versions=versions))

    def with_retry(self) -> "Memory":
        """Every hold and cap is lifted. What is left to restore is tried in the next round."""
        succeeded = self.verdict and self.verdict.result is Result.SUCCEEDED
        return replace(
            self,
            verdict=self.verdict if succeeded else None,
            earlier_failures=(),
            blocked=None,
            doubtful=(),
            repairs=tuple(repair.afresh() for repair in self.repairs),
            installs={},
            resending=Spacing(),
            stream_breaks=Breaks(),
            decision=None,
        )

    def with_repair(self, repair: Repair) -> "Memory":
        return replace(self, repairs=(*self.repairs[:-1], repair))

    def with_outcome(
        self, update: Update, result: Result | None, system: System | None
    ) -> "Memory":
        """`result` is None where the end of the update says nothing about the offer."""
        software, progress = _software_after(update, self.software), update.progress
        memory = replace(
            self, decision=None, told=("", ""), stream_breaks=Breaks(), software=software
        )
        if result and not (progress.repair and update.phase is Phase.INCONSISTENT):
            memory = replace(memory, resending=Spacing())  # for its report, should that be refused
        if progress.repair and not (result is Result.SUCCEEDED and self.verdict_on(update.offer)):
            result = None  # the offer has had its verdict
        if result:
            memory = memory._with_verdict(update, result, system)
        if result is Result.SUCCEEDED:
            release = Release(update.plan.recipe.version, update.plan.recipe.published)
            memory = replace(memory, releases={**self.releases, update.source: release})
        if not update.plan.changes:
            return memory
        now = {k: v for k, v in versions_now(update).items() if v != UNKNOWN_VERSION}
        seen = {k: now.get(k, v) for k, v in self.seen.items() if k not in _wiped(update)}
        unused = () if update.phase is Phase.SUCCEEDED else update.plan.downloads
        memory = replace(memory, seen=seen, reusable=tuple(a.digest for a in unused))
        if update.phase is Phase.SUCCEEDED:
            return memory._mended_by(update.plan)
        if progress.repair and self.repairs:
            return memory._after_repair(update)
        if _wrote_slot(update):
            memory = memory._without_other_slot()
        return memory._blocked_by(update) if update.phase is Phase.INCONSISTENT else memory

    def _with_verdict(self, update: Update, result: Result, system: System | None) -> "Memory":
        plan, failure, earlier = update.plan, update.progress.failure, self.verdict_on(update.offer)
        cause = failure.cause if failure else Cause.NONE
        versions = {}
        if result is Result.SUCCEEDED:
            versions = {m.id: m.version for m in (system.modules if system else ())}
            versions |= {m.id: m.version for m in (plan.gateway, *plan.current)}
            versions |= versions_now(update)
        repeats = earlier.repeats + 1 if earlier and earlier.cause is cause else 1
        fingerprint = plan.recipe.fingerprint
        verdict = Verdict(update.offer, fingerprint, result, cause, repeats, versions, plan.roster)
        others = [v for v in (self.verdict, *self.earlier_failures) if v and v is not earlier]
        failures = [v for v in others if v.result is Result.FAILED][:_MAX_EARLIER_FAILURES]
        installs = dict(self.installs)
        if result is Result.SUCCEEDED or (result is Result.FAILED and cause is Cause.FALLBACK):
            for name in (change.module.id for change in plan.changes):
                times = self.times_installed(plan.recipe, name) + 1
                installs[name] = fingerprint[:_SHORT_FINGERPRINT], times
        return replace(
            self, verdict=verdict, earlier_failures=tuple(failures), installs=_bounded(installs)
        )

    def _blocked_by(self, update: Update) -> "Memory":
        repair = Repair(replace(update), earlier_block=self.blocked, earlier_doubts=self.doubtful)
        return replace(
            self,
            blocked=f"update {update.plan.recipe.name} left the system inconsistent",
            doubtful=tuple(dict.fromkeys((*update.progress.doubtful, *self.doubtful))),
            repairs=(*self.repairs, repair)[-_MAX_KEPT_BACKUPS:],
            kept_backups=(*self.kept_backups, update.id)[-_MAX_KEPT_BACKUPS:],
        )

    def _after_repair(self, update: Update) -> "Memory":
        """One that did not end all-new. If `retry` has lifted the block, it stays lifted."""
        repair = self.repairs[-1]
        if update.phase is Phase.INCONSISTENT:
            repair = after_failed_try(repair, update.progress)
            doubtful = (*repair.update.progress.doubtful, *repair.earlier_doubts)
            return replace(self.with_repair(repair), doubtful=doubtful if self.blocked else ())
        return replace(
            self,
            blocked=repair.earlier_block,
            doubtful=repair.earlier_doubts,
            repairs=self.repairs[:-1],
            kept_backups=tuple(name for name in self.kept_backups if name != update.id),
        )

    def _mended_by(self, plan: Plan) -> "Memory":
        """No repair may undo what a later update has installed."""
        installed = {change.module.id for change in plan.changes}
        untouched = [
            repair
            for repair in self.repairs
            if installed.isdisjoint(change.module.id for change in repair.update.plan.changes)
        ]
        repairs = tuple(repair.afresh() for repair in untouched)
        kept = tuple(repair.update.id for repair in repairs)
        # These were away. They hold up nothing, unless they come back.
        doubtful = tuple(name for name in self.doubtful if name not in installed)
        blocked = self.blocked if doubtful else None
        return replace(self, blocked=blocked, doubtful=doubtful, repairs=repairs, kept_backups=kept)

    def _without_other_slot(self) -> "Memory":
        """The slot that a repair would switch to may now hold a later update's image."""
        lost = {repair.update.id for repair in self.repairs if repair.needs_other_slot}
        return replace(
            self,
            repairs=tuple(repair for repair in self.repairs if repair.update.id not in lost),
            kept_backups=tuple(name for name in self.kept_backups if name not in lost),
        )


def _wrote_slot(update: Update) -> bool:
    """Of an update that did not succeed: whether it may have."""
    slot, progress = update.plan.slot, update.progress
    if slot is None:
        return False
    # A stream that halted counts no install, and may since have given way to a download.
    streamed = update.plan.module(slot).settings.stream and progress.first_boot
    return bool(slot < progress.begun or streamed or update.phase is Phase.INCONSISTENT)


def _wiped(update: Update) -> Iterable[str]:
    return update.plan.wiped if update.phase is Phase.SUCCEEDED else ()


def _bounded(by_module: dict[str, T]) -> dict[str, T]:
    """Modules come and go for years. Those that came first make room."""
    return dict(list(by_module.items())[-2 * MAX_MODULES :])


def _software_after(update: Update, before: dict[str, Software]) -> dict[str, Software]:
    plan, progress = update.plan, update.progress
    if update.phase is Phase.SUCCEEDED:
        changed = {change.module.id for change in plan.changes}
        return {i: software for i, software in before.items() if i not in changed} | plan.software
    return before | {
        change.module.id: Software("", change.image.version)
        for index, change in enumerate(plan.changes)
        if change.module.id in progress.doubtful or (change.irreversible and index < progress.begun)
    }
