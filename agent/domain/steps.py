"""A plan spelt out as steps, forwards and backwards.

The list is stored with the update, so that an agent of another version carries on with the
very same steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from agent.domain.plan import Plan


class Action(StrEnum):
    PRE_SCRIPT = "pre_script"
    BACKUP = "backup"
    INSTALL = "install"
    POST_SCRIPT = "post_script"
    REBOOT = "reboot"
    VERIFY = "verify"
    HEALTH = "health"
    CHECK_TARGETS = "check_targets"
    MARK_GOOD = "mark_good"  # a commit whose failure still rolls back
    COMMIT = "commit"
    ROLLBACK = "rollback"
    VERIFY_ROLLBACK = "verify_rollback"
    CHECK_RESTORED = "check_restored"
    CLEANUP = "cleanup"


_NAMES = {
    Action.HEALTH: "health check",
    Action.CHECK_TARGETS: "target check",
    Action.MARK_GOOD: "commit",
    Action.VERIFY_ROLLBACK: "rollback check",
    Action.CHECK_RESTORED: "version check after the rollback",
}
SCRIPTS = (Action.PRE_SCRIPT, Action.POST_SCRIPT)
CHECKS = (Action.HEALTH, Action.CHECK_TARGETS, Action.CHECK_RESTORED)  # they change nothing


@dataclass(frozen=True, slots=True)
class Step:
    action: Action
    # Into the plan's changes, or its scripts. None: the gateway or the system as a whole.
    index: int | None = None
    on_new_slot: bool = False  # must not run anywhere else


# A stream may take hours, or halt. Until it is complete no script runs, and no backup ages.
STREAM_STEPS = (Step(Action.BACKUP, 0), Step(Action.INSTALL, 0))
# Arms the slot that those have written. It is no action of its own, and names no module, so that
# an older agent in the new slot can read the list, and counts the installs right.
ARM = Step(Action.INSTALL)


def forward_steps(plan: Plan) -> tuple[Step, ...]:
    changes, slot = plan.changes, plan.slot
    if not changes:
        return ()
    everyone = range(len(changes))
    early = [n for n in everyone if not changes[n].after_reboot]
    late = [n for n in everyone if changes[n].after_reboot]

    def each(action: Action, indexes: Sequence[int]) -> list[Step]:
        return [Step(action, index) for index in indexes]

    def scripts(action: Action, kind: str) -> list[Step]:
        kinds = [script.kind for script in plan.recipe.scripts]
        return each(action, [n for n, own in enumerate(kinds) if own in (kind, "shellscript")])

    def stage(members: list[int], *, last: bool) -> list[Step]:
        # All backups come first, so that a failing one finds nothing changed.
        steps = each(Action.BACKUP, members) + each(Action.INSTALL, members)
        if plan.streamed and slot in members:  # where a stored image would be installed
            turns = [(changes[n].image.order, changes[n].traits.irreversible) for n in members]
            steps.insert(len(members) + sum(turn <= turns[0] for turn in turns), ARM)
        steps += scripts(Action.POST_SCRIPT, "postinstall") if last else []
        steps += [Step(Action.REBOOT)] if any(changes[n].traits.may_reboot for n in members) else []
        return steps

    before = [*STREAM_STEPS] if plan.streamed else []
    usual = scripts(Action.PRE_SCRIPT, "preinstall") + stage(early, last=not late)
    before += [step for step in usual if step not in before]
    after = stage(late, last=True) if late else []
    after += each(Action.VERIFY, everyone)
    after += each(Action.HEALTH, [n for n in everyone if changes[n].module.settings.health])
    if plan.gateway.settings.health and all(c.module.id != plan.gateway.id for c in changes):
        after.append(Step(Action.HEALTH))
    after.append(Step(Action.CHECK_TARGETS))
    others = [n for n in everyone if n != slot]
    after += each(Action.MARK_GOOD, [n for n in others if changes[n].traits.revocable_commit])
    after += [] if slot is None else [Step(Action.MARK_GOOD, slot)]
    after += each(Action.COMMIT, [n for n in others if not changes[n].traits.revocable_commit])
    after += each(Action.CLEANUP, everyone)
    return (*before, *(Step(s.action, s.index, on_new_slot=slot is not None) for s in after))


def backward_steps(plan: Plan, begun: Sequence[Step]) -> tuple[Step, ...]:
    """What undoes the forward steps that were begun, in reverse order."""
    changes = plan.changes
    backed_up = indexes_of(begun, Action.BACKUP)[::-1]
    touched = indexes_of(begun, Action.INSTALL)[::-1]
    undone = [n for n in touched if not changes[n].traits.irreversible]
    steps = [Step(Action.ROLLBACK, n, changes[n].on_new_root) for n in undone]
    steps += [Step(Action.CLEANUP, n, True) for n in backed_up if changes[n].on_new_root]
    steps += [Step(Action.REBOOT)] if any(changes[n].traits.may_reboot for n in undone) else []
    steps += [Step(Action.VERIFY_ROLLBACK, n) for n in undone if not changes[n].on_new_root]
    steps += [Step(Action.CHECK_RESTORED)] if touched else []
    steps += [Step(Action.CLEANUP, n) for n in backed_up if not changes[n].on_new_root]
    return tuple(steps)


def indexes_of(steps: Sequence[Step], *actions: Action) -> list[int]:
    return [step.index for step in steps if step.action in actions and step.index is not None]


def describe_step(plan: Plan, step: Step) -> str:
    if step.action in SCRIPTS and step.index is not None:
        return f"script {plan.recipe.scripts[step.index].artifact.filename}"
    if step == ARM and plan.slot is not None:
        return f"switch of {plan.module(plan.slot).id} to its new slot"
    name = _NAMES.get(step.action) or step.action.replace("_", " ")
    if step.index is None and step.action is not Action.HEALTH:
        return name
    return f"{name} of {plan.module(step.index).id}"
