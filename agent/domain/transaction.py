"""The rules of the transaction, free of I/O.

`next_move` maps a stored update to what happens next, so a fresh run and a recovery are the same
code. The other functions record, in memory, what came of a move. `at` is a step's position in the
list, and `running` holds those of the steps that this process is carrying out.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto

from agent.domain import flights
from agent.domain.errors import Cause
from agent.domain.handler import Effect
from agent.domain.plan import Change
from agent.domain.steps import (
    ARM,
    STREAM_STEPS,
    Action,
    Step,
    backward_steps,
    describe_step,
    indexes_of,
)
from agent.domain.update import UNTOUCHED, Failure, Phase, Progress, Update

MAX_TRIES = 3
# Where giving up leaves a module in doubt, more power cuts are put up with.
MAX_TRIES_WITHOUT_ROLLBACK = 10
_MAX_NOTES = 20

WITHDRAWN = "the server withdrew or replaced the offer"

_PHASES = {
    Action.REBOOT: Phase.REBOOTING,
    Action.VERIFY: Phase.VERIFYING,
    Action.HEALTH: Phase.VERIFYING,
    Action.CHECK_TARGETS: Phase.VERIFYING,
    Action.MARK_GOOD: Phase.COMMITTING,
    Action.COMMIT: Phase.COMMITTING,
    Action.CLEANUP: Phase.COMMITTING,
}
CAUSES = {
    Action.PRE_SCRIPT: Cause.SCRIPT,
    Action.POST_SCRIPT: Cause.SCRIPT,
    Action.BACKUP: Cause.BACKUP,
    Action.INSTALL: Cause.INSTALL,
    Action.REBOOT: Cause.REBOOT,
    Action.VERIFY: Cause.VERIFY,
    Action.HEALTH: Cause.HEALTH,
    Action.CHECK_TARGETS: Cause.TARGET,
    Action.MARK_GOOD: Cause.COMMIT,
    Action.COMMIT: Cause.COMMIT,
    Action.CLEANUP: Cause.COMMIT,
    Action.ROLLBACK: Cause.ROLLBACK,
    Action.VERIFY_ROLLBACK: Cause.ROLLBACK,
    Action.CHECK_RESTORED: Cause.ROLLBACK,
}


@dataclass(frozen=True)
class Boot:
    id: str
    on_new_slot: bool | None = False  # None: the slot's handler cannot tell
    automatic: bool = True  # the agent can ask for a reboot itself


class Move(Enum):
    WAIT = auto()  # for a running step to end
    SKIP = auto()
    RECHECK = auto()
    CLOSE = auto()


def next_move(update: Update, boot: Boot, running: Collection[int] = ()) -> Step | Failure | Move:
    """A step to perform, a failure to record with `fail`, or a move without side effects.

    The move concerns the step at `flights.next_position`.
    """
    progress, at = update.progress, flights.next_position(update, running)
    if running and (why_halted(update) or not flights.may_join(update, at, running)):
        return Move.WAIT
    if at == len(update.steps):
        return Move.CLOSE
    step, tries = update.steps[at], flights.tries_at(progress, at)
    can_roll_back = _can_roll_back(update)

    if failure := why_halted(update):
        return failure
    if step.action is Action.CLEANUP and progress.doubtful:
        return Move.SKIP
    if step.on_new_slot and not boot.on_new_slot:
        if progress.phase is Phase.ROLLING_BACK:
            return Move.SKIP
        if boot.on_new_slot is False:
            return Failure(
                Cause.FALLBACK, "the gateway runs the old slot: its bootloader fell back"
            )
        if can_roll_back:
            return Failure(Cause.VERIFY, "cannot tell which slot the gateway runs")
    if step.action is Action.REBOOT:
        if progress.reboot_after != boot.id:
            return Move.SKIP
        if tries >= MAX_TRIES and boot.automatic:
            return Failure(Cause.REBOOT, f"the gateway did not reboot in {MAX_TRIES} tries")
        return step
    # A module on trial may have gone back to its old software with the power cut.
    if progress.phase is Phase.VERIFYING and progress.boot != boot.id:
        if progress.rechecks + 1 >= MAX_TRIES:
            return Failure(Cause.INTERRUPTED, f"the checks were interrupted {MAX_TRIES} times")
        return Move.RECHECK
    if tries >= (MAX_TRIES if can_roll_back else MAX_TRIES_WITHOUT_ROLLBACK):
        what = describe_step(update.plan, step)
        return Failure(Cause.INTERRUPTED, f"{what} was interrupted {tries} times")
    return step


def why_halted(update: Update) -> Failure | None:
    """While there is a reason, nothing new starts and nothing is tried again."""
    canceled = update.progress.cancel and _can_roll_back(update)
    return update.progress.failing or (cancellation(update) if canceled else None)


def cancellation(update: Update) -> Failure:
    reason = WITHDRAWN if update.progress.withdrawn else "canceled by the operator"
    return Failure(Cause.CANCELED, reason)


def begin(update: Update, boot: Boot, at: int) -> None:
    progress = update.progress
    action = update.steps[at].action
    settled = progress.phase is Phase.ROLLING_BACK or progress.repair
    flights.mark(
        update,
        at,
        flights.tries_at(progress, at) + 1,
        phase=progress.phase if settled else _PHASES.get(action, Phase.INSTALLING),
        boot=boot.id,
        reboots=progress.reboots + (action is Action.REBOOT),
    )


def advance(update: Update, boot: Boot, at: int, effect: Effect = Effect.DONE) -> None:
    progress = update.progress
    # Until the first reboot the old software is running, so going back to it needs none.
    needless = progress.phase is Phase.ROLLING_BACK and boot.id == progress.first_boot
    owed = boot.id if effect is Effect.REBOOT and not needless else progress.reboot_after
    flights.mark(update, at, None, reboot_after=owed)


def recheck(update: Update, boot: Boot) -> None:
    first = next(n for n, step in enumerate(update.steps) if step.action is Action.VERIFY)
    rechecks = update.progress.rechecks + 1
    update.amend(cursor=first, tries=0, ahead=(), boot=boot.id, rechecks=rechecks)


def must_outlast_power_cut(before: Progress, now: Progress) -> bool:
    """All but the move from one check to the next, since after a power cut they begin anew."""
    if now.phase is not Phase.VERIFYING:
        return True
    return replace(before, cursor=now.cursor, tries=now.tries, ahead=now.ahead) != now


def prepare_retry(update: Update, at: int) -> None:
    """Patience is bounded by time, so only a crash counts against a step's tries."""
    flights.mark(update, at, flights.tries_at(update.progress, at) - 1)


def installs_are_over(update: Update) -> bool:
    """Nothing that is still to come, a reboot included, changes what is on the disks."""
    ahead = update.steps[update.progress.cursor :]
    return update.plan.slot is None and not indexes_of(ahead, Action.INSTALL)


def is_only_streamed(update: Update) -> bool:
    """The inactive slot is written, and nothing else has begun."""
    progress = update.progress
    after_stream = (progress.cursor, progress.tries, progress.ahead) == (len(STREAM_STEPS), 0, ())
    return bool(update.plan.streamed) and progress.phase is Phase.INSTALLING and after_stream


def undo_early_boot(update: Update, boot: Boot) -> None:
    """A tryboot cannot be called off. Resuming the stream's step leads back to the old slot."""
    if boot.on_new_slot and is_only_streamed(update) and ARM in update.steps:
        update.amend(cursor=len(STREAM_STEPS) - 1, tries=1)


def checks_are_over(update: Update) -> bool:
    """Until then even an empty commit must be journalled, since the first is the commit point."""
    return update.phase in (Phase.COMMITTING, Phase.ROLLING_BACK)


def may_cancel(update: Update) -> bool:
    if update.phase in UNTOUCHED:
        return True
    if update.phase not in (Phase.INSTALLING, Phase.REBOOTING, Phase.VERIFYING):
        return False
    touched = indexes_of(flights.begun_steps(update), Action.INSTALL)
    return not any(update.plan.changes[n].irreversible for n in touched)


def fail(
    update: Update, boot: Boot, at: int, failure: Failure, running: Collection[int] = ()
) -> None:
    """Before the commit point, roll back. Otherwise go on, with some modules in doubt.

    The steps that are still `running` end first, and the earliest failure is the cause.
    """
    plan, progress, step = update.plan, update.progress, update.steps[at]
    going_forward = progress.repair and not progress.begun and step.action is not Action.CLEANUP
    if _can_roll_back(update) or failure.cause is Cause.FALLBACK or going_forward:
        first = progress.failing or failure
        if failure != first:
            add_note(update, failure.message)
        if running:
            update.amend(failing=first)
        else:
            _give_up(update, first)
        return
    effect = Effect.DONE
    if step.action is Action.CLEANUP or (step.action is Action.ROLLBACK and step.on_new_slot):
        _note(update, failure.message)
    elif step.action is Action.ROLLBACK and step.index == plan.slot:
        # The slot was never marked good, so a reboot may still fall back. The check decides.
        _note(update, failure.message)
        effect = Effect.REBOOT
    elif step.index is None:
        touched = plan.changes[: update.progress.begun]
        concerned = [c for c in touched if c.traits.may_reboot or step.action is not Action.REBOOT]
        mark_doubtful(update, [change.module.id for change in concerned], failure)
    else:
        ids = _on_new_slot(update) if step.index == plan.slot else [plan.module(step.index).id]
        mark_doubtful(update, ids, failure)
    advance(update, boot, at, effect)


def _give_up(update: Update, failure: Failure) -> None:
    """Leave the rest of the list undone."""
    update.amend(failing=None)
    if _can_roll_back(update):
        _begin_rollback(update, failure)
        return
    mending = [update.plan.module(n).id for n in update.progress.repair]
    mark_doubtful(
        update, _on_new_slot(update) if failure.cause is Cause.FALLBACK else mending, failure
    )
    update.amend(cursor=len(update.steps), tries=0, ahead=())


def mark_doubtful(update: Update, module_ids: Iterable[str], failure: Failure) -> None:
    progress = update.progress
    update.amend(doubtful=tuple(dict.fromkeys((*progress.doubtful, *module_ids))))
    if progress.failure is None:
        update.amend(failure=failure)
    else:
        _note(update, failure.message)


def uncommitted_since_reboot(update: Update, boot: Boot) -> list[Change]:
    """The changes that passed their checks in an earlier boot, and that a fallback would lose."""
    progress = update.progress
    if progress.phase is not Phase.COMMITTING or progress.boot == boot.id:
        return []
    if update.plan.slot is not None and not boot.on_new_slot:
        return []
    ahead = update.steps[progress.cursor :]
    if any(step.action is Action.CHECK_TARGETS for step in ahead):
        return []
    changes = (update.plan.changes[n] for n in indexes_of(ahead, Action.MARK_GOOD, Action.COMMIT))
    return [c for c in changes if _can_roll_back(update) or not c.traits.commit_reinstates]


def record_fallback(update: Update, versions: Mapping[str, str]) -> Failure:
    """These modules have gone back by themselves, to these versions."""
    name, version = next(iter(versions.items()))
    failure = Failure(Cause.FALLBACK, f"{name} fell back to version {version} before its commit")
    if _can_roll_back(update):
        _begin_rollback(update, failure)
    else:
        mark_doubtful(update, versions, failure)
    return failure


def final_phase(update: Update) -> Phase:
    failure = update.progress.failure
    if update.progress.doubtful:
        return Phase.INCONSISTENT
    if failure is None:
        return Phase.SUCCEEDED
    return Phase.CANCELED if failure.cause is Cause.CANCELED else Phase.FAILED


def known_slot(update: Update) -> int | None:
    """The change that switches the root, once its handler has noted which slot is the old one."""
    begun = len(indexes_of(flights.begun_steps(update), Action.INSTALL))
    if update.phase is Phase.ROLLING_BACK:
        begun = update.progress.begun
    slot = update.plan.slot
    return slot if slot is not None and (slot < begun or update.progress.repair) else None


def _can_roll_back(update: Update) -> bool:
    if update.phase is Phase.COMMITTING:
        return update.steps[update.progress.cursor].action is Action.MARK_GOOD
    return update.phase is not Phase.ROLLING_BACK


def _begin_rollback(update: Update, failure: Failure) -> None:
    begun = flights.begun_steps(update)
    # `installed` counts only up to the first install that has not ended.
    early = [
        update.plan.changes[n] for n in indexes_of(flights.ended_early(update), Action.INSTALL)
    ]
    update.amend(
        phase=Phase.ROLLING_BACK,
        failure=failure,
        begun=len(indexes_of(begun, Action.INSTALL)),
        installed=len(indexes_of(update.steps[: update.progress.cursor], Action.INSTALL)),
        cursor=0,
        tries=0,
        ahead=(),
        reboot_after=None,
        waiting_for="",
        observed={c.module.id: c.image.version for c in early if c.irreversible},
    )
    update.steps = backward_steps(update.plan, begun)


def _on_new_slot(update: Update) -> list[str]:
    return [c.module.id for c in update.plan.changes if c.traits.switches_root or c.on_new_root]


def add_note(update: Update, message: str) -> None:
    if message not in update.progress.notes:
        _note(update, message)


def _note(update: Update, message: str) -> None:
    update.amend(notes=(*update.progress.notes, message)[:_MAX_NOTES])
