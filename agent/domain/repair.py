"""The way out of `inconsistent`, free of I/O.

A repair opens the update again, with the steps that are still needed. So it is journalled, and
outlasts a crash, like any update. If it ends inconsistent again, nobody is told a second time.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Literal

from agent.domain.errors import Cause, StepError
from agent.domain.patience import Spacing
from agent.domain.plan import Change, Plan
from agent.domain.recipe import Artifact
from agent.domain.steps import ARM, CHECKS, SCRIPTS, Action, Step, forward_steps, indexes_of
from agent.domain.system import Module
from agent.domain.transaction import Boot
from agent.domain.update import Phase, Progress, Update

MAX_FLASHES = 50
MAX_FLASHES_WHILE_SILENT = 40  # the rest is kept for the day on which the module answers again
MAX_REBOOTS = 3
MAX_REINSTALLS = 2

# An update that failed for one of these reasons had run all its scripts.
_AFTER_SCRIPTS = (Cause.VERIFY, Cause.HEALTH, Cause.TARGET, Cause.COMMIT)

Way = Literal["", "prove", "roll back", "commit", "reinstall"]


@dataclass(frozen=True)
class Repair:
    """An update that ended inconsistent, and what has been tried since."""

    update: Update
    spacing: Spacing = field(default_factory=Spacing)
    last_way: Way = ""
    flashes: int = 0
    reboots: int = 0
    reinstalls: int = 0
    stalled: bool = False  # the latest look found nothing that may be tried
    # The block that an earlier update had left. Going back from this one does not lift that.
    earlier_block: str | None = None
    earlier_doubts: tuple[str, ...] = ()

    def afresh(self) -> "Repair":
        return Repair(self.update)

    @property
    def cause(self) -> Cause:
        failure = self.update.progress.failure
        return failure.cause if failure else Cause.NONE

    @property
    def past_commit_point(self) -> bool:
        return not self.update.progress.begun and self.cause is not Cause.STATE_LOST

    @property
    def needs_other_slot(self) -> bool:
        """As it is: the old one to go back to, or a streamed one, whose image is not held."""
        plan, progress = self.update.plan, self.update.progress
        in_doubt = plan.slot is not None and plan.module(plan.slot).id in progress.doubtful
        return in_doubt and bool(progress.begun or plan.streamed)

    @property
    def files(self) -> list[Artifact]:
        """What it may install again. A slot's image would crowd out the recipe that mends it."""
        changes = self.update.plan.changes if self.past_commit_point else ()
        return [file for c in changes if not c.traits.switches_root for file in c.files]


class _Shows(Enum):
    OLD = auto()
    NEW = auto()
    OTHER = auto()
    SILENCE = auto()
    NO_PROBE = auto()


def with_corrected_commands(repair: Repair, declared: Sequence[Module]) -> Repair:
    """For `retry`. The keys of other handlers say where the backups belong, and stay frozen."""

    def corrected(change: Change) -> Change:
        old = change.module
        for table in declared:
            is_its = table.id == old.id or table.settings.discover == old.settings.discover != ()
            by_commands = table.settings.handler == old.settings.handler == "command"
            if is_its and by_commands and table.type == old.type:
                settings = replace(old.settings, options=table.settings.options)
                return replace(change, module=replace(old, settings=settings))
        return change

    plan = repair.update.plan
    plan = replace(plan, changes=tuple(map(corrected, plan.changes)))
    return replace(repair, update=replace(repair.update, plan=plan))


def may_reboot(reopened: Update) -> bool:
    written = indexes_of(reopened.steps, Action.INSTALL, Action.ROLLBACK)
    return any(reopened.plan.changes[n].traits.may_reboot for n in written)


def next_try(
    repair: Repair, answers: Mapping[str, Module | StepError], boot: Boot
) -> tuple[Repair, Update | None]:
    """The repair with this try counted, and the update to open, if anything can be done now."""
    update = repair.update
    progress, changes = update.progress, update.plan.changes
    shows = [_shows(update, change, answers[change.module.id], boot) for change in changes]
    doubtful = [n for n, change in enumerate(changes) if change.module.id in progress.doubtful]
    cause = repair.cause
    # No probe shows whether a script has run.
    whole = cause in _AFTER_SCRIPTS or not indexes_of(
        forward_steps(update.plan), Action.POST_SCRIPT
    )

    if set(shows) == {_Shows.NEW} and whole and cause is not Cause.CANCELED:
        # If only the doubtful ones are new, going back is what was decided, and is tried first.
        by_hand = len(doubtful) < len(changes) and repair.last_way != "commit"
        no_way_back = progress.begun and (by_hand or repair.last_way == "roll back")
        if no_way_back or cause is Cause.STATE_LOST:
            return _forward(repair, range(len(changes)), [], boot)
    if progress.begun:
        return _backward(repair, shows, doubtful, boot)
    if set(shows) == {_Shows.OLD} and not _may_await_reboot(repair, boot):
        return _all_old(repair, boot)
    if cause is Cause.STATE_LOST:  # nothing says which backups are whole, so none is used
        return repair, None
    return _finish_commit(repair, shows, doubtful, boot)


def _shows(update: Update, change: Change, answer: Module | StepError, boot: Boot) -> _Shows:
    if change.traits.switches_root or (change.on_new_root and not boot.on_new_slot):
        return {True: _Shows.NEW, False: _Shows.OLD, None: _Shows.SILENCE}[boot.on_new_slot]
    if isinstance(answer, StepError):
        return _Shows.SILENCE
    if not answer.probed:
        return _Shows.NO_PROBE
    if answer.same(answer.version, change.module.presumed_version):
        return _Shows.OLD
    accepted = update.progress.observed.get(answer.id, change.image.version)
    return _Shows.NEW if answer.same(answer.version, accepted) else _Shows.OTHER


def _may_await_reboot(repair: Repair, boot: Boot) -> bool:
    """A module may then run the old software and hold the new. A slot's handler can tell."""
    update = repair.update
    unsure = any(c.traits.may_reboot and not c.traits.switches_root for c in update.plan.changes)
    return unsure and repair.cause is Cause.STATE_LOST and boot.id == update.progress.first_boot


def _may_flash(repair: Repair, change: Change, shown: _Shows) -> bool:
    limit = MAX_FLASHES_WHILE_SILENT if shown is _Shows.SILENCE else MAX_FLASHES
    return repair.flashes < limit and not (
        change.traits.may_reboot and repair.reboots >= MAX_REBOOTS
    )


def _with_earlier(plan: Plan, written: Collection[int]) -> set[int]:
    """An earlier module of a group may be the one that installs and rolls back for a later one."""
    return {*written, *(other for n in written for other in plan.group_of(n) if other < n)}


def _backward(
    repair: Repair, shows: Sequence[_Shows], doubtful: Sequence[int], boot: Boot
) -> tuple[Repair, Update | None]:
    """Roll back what is not provably old, and check what is."""
    update = repair.update
    progress, changes = update.progress, update.plan.changes
    strayed = [n for n in range(progress.begun) if shows[n] in (_Shows.NEW, _Shows.OTHER)]
    flashed, checked, left = set(), set(), []
    for n in sorted({*doubtful, *strayed}):
        change = changes[n]
        # Until it has been restarted, a module may run the old software and hold the new.
        old = shows[n] is _Shows.OLD and not (change.traits.may_reboot and boot.id == progress.boot)
        may_flash = _may_flash(repair, change, shows[n])
        if change.irreversible or (old and not (may_flash and repair.last_way == "prove")):
            checked.add(n)
        elif may_flash:
            flashed.add(n)
        else:
            left.append(change.module.id)
    if not flashed and not checked:
        return replace(repair, last_way="roll back"), None
    flashed = {n for n in _with_earlier(update.plan, flashed) if not changes[n].irreversible}
    scope = flashed | checked
    steps = [
        step
        for step in update.steps
        if step.index in (None, *(flashed if step.action is Action.ROLLBACK else scope))
        or step.action is Action.CLEANUP
    ]
    begins = Progress(
        Phase.ROLLING_BACK,
        failure=progress.failure,
        begun=progress.begun,
        installed=progress.installed,
        doubtful=tuple(left),
        observed=progress.observed,
    )
    counted = replace(repair, flashes=repair.flashes + bool(flashed))
    return _open(counted, "roll back" if flashed else "prove", steps, begins, sorted(scope), boot)


def _all_old(repair: Repair, boot: Boot) -> tuple[Repair, Update | None]:
    """Every module has gone back by itself."""
    update = repair.update
    everyone = range(len(update.plan.changes))
    own = [n for n in everyone if not update.plan.changes[n].on_new_root]
    steps = [Step(action, n) for action in (Action.VERIFY_ROLLBACK, Action.CLEANUP) for n in own]
    begins = Progress(Phase.ROLLING_BACK, failure=update.progress.failure, begun=len(everyone))
    return _open(repair, "prove", steps, begins, everyone, boot)


def _finish_commit(
    repair: Repair, shows: Sequence[_Shows], doubtful: Sequence[int], boot: Boot
) -> tuple[Repair, Update | None]:
    """Others are committed, so a module that has lost its new software gets it again."""
    plan = repair.update.plan
    # When the slot fell back, the commits after it were never tried.
    scope = range(len(plan.changes)) if plan.slot in doubtful else doubtful
    torn = (_Shows.OTHER, *([_Shows.SILENCE] if repair.last_way == "reinstall" else []))
    again = [n for n in scope if shows[n] is _Shows.OLD or shows[n] in torn]
    fell = any(shows[n] is _Shows.OLD for n in again)
    if fell and repair.reinstalls >= MAX_REINSTALLS:
        return repair, None
    if not all(_may_flash(repair, plan.changes[n], shows[n]) for n in again):
        return repair, None
    counted = replace(
        repair, flashes=repair.flashes + bool(again), reinstalls=repair.reinstalls + fell
    )
    return _forward(counted, scope, again, boot)


def _forward(
    repair: Repair, scope: Sequence[int], again: Sequence[int], boot: Boot
) -> tuple[Repair, Update | None]:
    """Nothing is committed, or called a success, before it has passed every check."""
    update = repair.update
    plan, progress = update.plan, update.progress
    # A handler knows nothing of a module whose install never began; its probe must do.
    known = range(progress.begun or len(plan.changes))
    installed = _with_earlier(plan, again)
    scope = sorted({*scope, *(other for n in again for other in plan.group_of(n))})
    steps = []
    for step in forward_steps(plan):
        action, index = step.action, step.index
        if action is Action.INSTALL and index is not None and index in installed:
            stays = index not in again or plan.changes[index].traits.irreversible
            undo = [] if stays else [Action.ROLLBACK]
            steps += [replace(step, action=own) for own in undo]
            # A streamed image is held only by its slot, where it has passed every check.
            steps.append(ARM if plan.changes[index].traits.streams else step)
        elif action in (Action.INSTALL, Action.BACKUP, *SCRIPTS):
            continue
        elif index is None or (action is Action.CLEANUP and index in known):
            steps.append(step)
        elif index in scope and (index in known or action in CHECKS):
            steps.append(
                replace(step, action=Action.COMMIT) if action is Action.MARK_GOOD else step
            )
    # The agent's own checks guard the commit point. Past it, they could only keep the system mixed.
    past = repair.past_commit_point
    begins = Progress(
        Phase.COMMITTING, observed=progress.observed, blameless=past or progress.blameless
    )
    repair, reopened = _open(repair, "reinstall" if again else "commit", steps, begins, scope, boot)
    return repair, replace(reopened, plan=replace(plan, confirm_online=None)) if past else reopened


def _open(
    repair: Repair,
    way: Way,
    steps: Sequence[Step],
    begins: Progress,
    scope: Sequence[int],
    boot: Boot,
) -> tuple[Repair, Update]:
    first_boot = repair.update.progress.first_boot
    progress = replace(begins, repair=tuple(scope), first_boot=first_boot, boot=boot.id)
    reopened = replace(repair.update, steps=tuple(steps), progress=progress)
    return replace(repair, last_way=way), reopened


def after_failed_try(repair: Repair, tried: Progress) -> Repair:
    """On the way back, the doubt shrinks with each module that is restored."""
    update = repair.update
    doubtful = tried.doubtful if tried.begun and update.progress.begun else update.progress.doubtful
    progress = replace(update.progress, doubtful=doubtful, boot=tried.boot)
    return replace(
        repair, update=replace(update, progress=progress), reboots=repair.reboots + tried.reboots
    )
