"""The rules of the transaction, free of I/O.

`next_move` maps a stored update to what happens next, so a fresh run and a recovery are the same
code. The other functions record, in memory, what came of a move.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

from agent.domain.errors import Cause
from agent.domain.handler import Effect
from agent.domain.steps import Action, Step, backward_steps, describe_step, indexes_of
from agent.domain.update import UNTOUCHED, Failure, Phase, Update

MAX_TRIES = 3
# Where giving up leaves a module in doubt, more power cuts are put up with.
MAX_TRIES_WITHOUT_WAY_BACK = 10
_MAX_NOTES = 20

CANCELED_BY_OPERATOR = Failure(Cause.CANCELED, "canceled by the operator")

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
    SKIP = auto()
    RECHECK = auto()
    CLOSE = auto()


def next_move(update: Update, boot: Boot) -> Step | Failure | Move:
    """A step to perform, a failure to record with `fail`, or a move without side effects."""
    progress = update.progress
    if progress.cursor == len(update.steps):
        return Move.CLOSE
    step = update.steps[progress.cursor]
    way_back = _has_way_back(update)

    if progress.cancel and way_back:
        return CANCELED_BY_OPERATOR
    if step.action is Action.CLEANUP and progress.doubtful:
        return Move.SKIP
    if step.on_new_slot and not boot.on_new_slot:
        if progress.phase is Phase.ROLLING_BACK:
            return Move.SKIP
        if boot.on_new_slot is False:
            return Failure(
                Cause.FALLBACK, "the gateway runs the old slot: its bootloader fell back"
            )
        if way_back:
            return Failure(Cause.VERIFY, "cannot tell which slot the gateway runs")
    if step.action is Action.REBOOT:
        if progress.reboot_after != boot.id:
            return Move.SKIP
        if progress.tries >= MAX_TRIES and boot.automatic:
            return Failure(Cause.REBOOT, f"the gateway did not reboot in {MAX_TRIES} tries")
        return step
    # A module on trial may have gone back to its old software with the power cut.
    if progress.phase is Phase.VERIFYING and progress.boot != boot.id:
        if progress.rechecks + 1 >= MAX_TRIES:
            return Failure(Cause.INTERRUPTED, f"the checks were interrupted {MAX_TRIES} times")
        return Move.RECHECK
    if progress.tries >= (MAX_TRIES if way_back else MAX_TRIES_WITHOUT_WAY_BACK):
        what = describe_step(update.plan, step)
        return Failure(Cause.INTERRUPTED, f"{what} was interrupted {progress.tries} times")
    return step


def begin(update: Update, boot: Boot) -> None:
    progress = update.progress
    action = update.steps[progress.cursor].action
    backwards = progress.phase is Phase.ROLLING_BACK
    update.amend(
        phase=progress.phase if backwards else _PHASES.get(action, Phase.INSTALLING),
        tries=progress.tries + 1,
        boot=boot.id,
        reboots=progress.reboots + (action is Action.REBOOT),
    )


def advance(update: Update, boot: Boot, effect: Effect = Effect.DONE) -> None:
    progress = update.progress
    # Until the first reboot the old software is running, so going back to it needs none.
    needless = progress.phase is Phase.ROLLING_BACK and boot.id == progress.first_boot
    owed = boot.id if effect is Effect.REBOOT and not needless else progress.reboot_after
    update.amend(cursor=progress.cursor + 1, tries=0, reboot_after=owed)


def recheck(update: Update, boot: Boot) -> None:
    first = next(n for n, step in enumerate(update.steps) if step.action is Action.VERIFY)
    update.amend(cursor=first, tries=0, boot=boot.id, rechecks=update.progress.rechecks + 1)


def may_repeat(update: Update) -> bool:
    """Whether the step that has just failed deserves another try."""
    action = update.steps[update.progress.cursor].action
    return action in (Action.COMMIT, Action.ROLLBACK) and update.progress.tries < MAX_TRIES


def may_cancel(update: Update) -> bool:
    if update.phase in UNTOUCHED:
        return True
    if update.phase not in (Phase.INSTALLING, Phase.REBOOTING, Phase.VERIFYING):
        return False
    touched = indexes_of(_begun(update), Action.INSTALL)
    return not any(update.plan.changes[n].irreversible for n in touched)


def fail(update: Update, boot: Boot, failure: Failure) -> None:
    """Before the commit point, turn back. Otherwise go on, with some modules in doubt."""
    if _has_way_back(update):
        _turn_back(update, failure)
        return
    plan, step = update.plan, update.steps[update.progress.cursor]
    effect = Effect.DONE
    if failure.cause is Cause.FALLBACK:
        doubt(update, _switched(update), failure)
        update.amend(cursor=len(update.steps))
        return
    if step.action is Action.CLEANUP or (step.action is Action.ROLLBACK and step.on_new_slot):
        _note(update, failure.message)
    elif step.action is Action.ROLLBACK and step.index == plan.slot:
        # The slot was never marked good, so a reboot may still fall back. The check decides.
        _note(update, failure.message)
        effect = Effect.REBOOT
    elif step.index is None:
        touched = plan.changes[: update.progress.begun]
        concerned = [c for c in touched if c.traits.may_reboot or step.action is not Action.REBOOT]
        doubt(update, [change.module.id for change in concerned], failure)
    else:
        switched = step.index == plan.slot
        doubt(
            update, _switched(update) if switched else [plan.changes[step.index].module.id], failure
        )
    advance(update, boot, effect)


def doubt(update: Update, module_ids: Iterable[str], failure: Failure) -> None:
    progress = update.progress
    update.amend(doubtful=tuple(dict.fromkeys((*progress.doubtful, *module_ids))))
    if progress.failure is None:
        update.amend(failure=failure)
    else:
        _note(update, failure.message)


def exposed_trials(update: Update, boot: Boot) -> list[int]:
    """The changes that passed their checks in an earlier boot, and are not yet committed."""
    progress = update.progress
    if progress.phase is not Phase.COMMITTING or progress.boot == boot.id:
        return []
    if update.plan.slot is not None and not boot.on_new_slot:
        return []
    ahead = update.steps[progress.cursor :]
    return indexes_of(ahead, Action.MARK_GOOD) + indexes_of(ahead, Action.COMMIT)


def lose_trials(update: Update, module_ids: Iterable[str], failure: Failure) -> None:
    if _has_way_back(update):
        _turn_back(update, failure)
    else:
        doubt(update, module_ids, failure)


def final_phase(update: Update) -> Phase:
    failure = update.progress.failure
    if update.progress.doubtful:
        return Phase.INCONSISTENT
    if failure is None:
        return Phase.SUCCEEDED
    return Phase.CANCELED if failure.cause is Cause.CANCELED else Phase.FAILED


def slot_is_known(update: Update) -> bool:
    """Whether the handler that switches the root has noted which slot is the old one."""
    slot = update.plan.slot
    if slot is None:
        return False
    if update.phase is Phase.ROLLING_BACK:
        return slot < update.progress.begun
    return slot in indexes_of(_begun(update), Action.INSTALL)


def _has_way_back(update: Update) -> bool:
    if update.phase is Phase.COMMITTING:
        return update.steps[update.progress.cursor].action is Action.MARK_GOOD
    return update.phase is not Phase.ROLLING_BACK


def _begun(update: Update) -> tuple[Step, ...]:
    return update.steps[: update.progress.cursor + (update.progress.tries > 0)]


def _turn_back(update: Update, failure: Failure) -> None:
    begun = _begun(update)
    update.amend(
        phase=Phase.ROLLING_BACK,
        failure=failure,
        begun=len(indexes_of(begun, Action.INSTALL)),
        installed=len(indexes_of(update.steps[: update.progress.cursor], Action.INSTALL)),
        cursor=0,
        tries=0,
        reboot_after=None,
        observed={},
    )
    update.steps = backward_steps(update.plan, begun)


def _switched(update: Update) -> list[str]:
    return [c.module.id for c in update.plan.changes if c.traits.switches_root or c.on_new_root]


def _note(update: Update, message: str) -> None:
    update.amend(notes=(*update.progress.notes, message)[:_MAX_NOTES])
