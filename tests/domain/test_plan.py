"""The order of a plan, and the steps that it becomes."""

import pytest

from agent.domain.errors import UpdateError
from agent.domain.handler import Traits
from agent.domain.plan import Change, Plan, arrange
from agent.domain.recipe import Image, Recipe
from agent.domain.steps import backward_steps, describe_step, forward_steps
from agent.domain.system import Module

KINDS = {
    "slot": Traits(switches_root=True, may_reboot=True),
    "package": Traits(on_root=True),
    "pump": Traits(),
    "modem": Traits(may_reboot=True),
    "fuse": Traits(irreversible=True),
}


def change(name, order=0, traits=None):
    return Change(Module(name, name, "1"), Image(name, "2", (), order=order), traits or KINDS[name])


def plan(**orders):
    changes = arrange([change(name, order) for name, order in orders.items()])
    return Plan(Recipe("id", "name", "2", ""), Module("gw", "gw", "1"), changes)


def told(plan, steps, *actions):
    return ", ".join(describe_step(plan, step) for step in steps if step.action in actions)


@pytest.mark.parametrize(
    ("orders", "expected"),
    [
        ({"fuse": 0, "pump": 0}, "pump fuse"),
        ({"fuse": 0, "pump": 1}, "fuse pump"),
        ({"modem": 0, "package": 0}, "modem package reboot"),
        ({"package": 0, "pump": 0, "slot": 0}, "pump slot reboot package"),
        ({"package": 0, "slot": 1, "pump": 2, "modem": 3}, "slot modem reboot package pump"),
        ({"fuse": 0, "slot": 0}, "slot reboot fuse"),
        ({"fuse": 0, "slot": 1}, "fuse slot reboot"),
    ],
)
def test_the_order_of_installation(orders, expected):
    made = plan(**orders)

    installs = told(made, forward_steps(made), "install", "reboot")

    assert installs.replace("install of ", "").replace(",", "") == expected


def test_the_slot_is_marked_good_before_any_other_commit():
    made = plan(pump=0, slot=1)

    assert (
        told(made, forward_steps(made), "mark_good", "commit") == "commit of slot, commit of pump"
    )


def test_what_lives_on_the_new_root_is_undone_only_there():
    made = plan(pump=0, slot=0, package=0)

    steps = backward_steps(made, forward_steps(made))

    assert told(made, steps, "rollback", "reboot") == (
        "rollback of package, rollback of slot, rollback of pump, reboot"
    )
    assert all(step.on_new_slot == (step.index == 2) for step in steps)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (KINDS["slot"], KINDS["slot"]),
        (Traits(target="/opt/app"), Traits(target="/opt/app")),
        (Traits(target="/opt/app"), Traits(target="/opt/app/bin/tool")),
        (Traits(target="/opt/app/bin/tool"), Traits(target="/opt/app")),
    ],
)
def test_modules_that_would_overwrite_each_other_are_refused(first, second):
    with pytest.raises(UpdateError, match="would both replace"):
        arrange([change("a", traits=first), change("b", traits=second)])
