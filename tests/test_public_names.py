"""The Python names that docs/architecture.md promises to keep, each in its module."""

import pkgutil
import re
from pathlib import Path

import pytest

import agent.simulator

RELEASED = [
    "agent.handlers.base:BaseHandler",
    "agent.handlers.placed:require_writable_parent",
    *(f"agent.handlers.registry:{name}" for name in ("HANDLERS", "OPTIONS", "make_handler")),
    *(f"agent.config.values:{name}" for name in ("Section", "LocalPath")),
    *(f"agent.domain.handler:{name}" for name in ("Request", "Traits", "Job", "Effect")),
    "agent.domain.errors:StepError",
    *(f"agent.host.files:{name}" for name in ("copy_durably", "write_durably")),
]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_is_where_the_manual_says(name):
    module, member = name.split(":")
    manual = (Path(__file__).parents[1] / "docs/architecture.md").read_text()

    assert pkgutil.resolve_name(name) is not None
    assert re.search(rf"^\| `{module}` \|.*`{member}`", manual, re.M)


def test_the_simulator_exports_what_it_did():
    released = {"Exchange", "Fault", "Image", "Recipe", "RecipeError", "Script", "Simulator"}

    assert released <= {name for name in agent.simulator.__all__ if getattr(agent.simulator, name)}
