"""Which recipe each system is offered, and under which action."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from agent.simulator.recipes import Recipe, derive_id
from agent.simulator.rsql import Module, version_key


@dataclass(frozen=True)
class Action:
    id: str
    recipe: Recipe
    forced: bool = False

    @classmethod
    def new(cls, recipe: Recipe, forced: bool = False) -> "Action":
        return cls(_action_prefix(recipe.id) + secrets.token_hex(4), recipe, forced)


def _action_prefix(recipe_id: str) -> str:
    return derive_id(recipe_id.encode())[:6] + "-"


def is_action_of(action_id: str, recipe_id: str) -> bool:
    """Told from the id alone, so that a report may arrive after a restart of the server."""
    return action_id.startswith(_action_prefix(recipe_id))


class Offers:
    """An action stays open until its final report, whatever the system reports meanwhile.

    A recipe describes a whole system, so only the last published one that fits is considered:
    an older one would undo it.
    """

    def __init__(self) -> None:
        self._open: dict[str, Action] = {}
        self._closed: set[tuple[str, str]] = set()  # gateway, action
        self._failed: set[tuple[str, Recipe]] = set()
        self._withdrawn: set[Recipe] = set()
        self._forced: Action | None = None

    def force(self, recipe: Recipe) -> Action:
        self._forced = Action.new(recipe, forced=True)
        return self._forced

    def withdraw(self, recipes: Iterable[Recipe]) -> None:
        self._withdrawn.update(recipes)
        self._forced = None
        self._open.clear()

    def decide(
        self, gateway: str, modules: Sequence[Module], recipes: Sequence[Recipe]
    ) -> tuple[Action | None, list[str]]:
        """The offer, and why newer recipes were passed over."""
        if self._forced and (gateway, self._forced.id) not in self._closed:
            self._open[gateway] = self._forced
            return self._forced, []
        released = [recipe for recipe in recipes if recipe.state == "RELEASED"]
        if (action := self._open.get(gateway)) and action.recipe in released:
            return action, []
        self._open.pop(gateway, None)
        reasons = []
        released.sort(key=lambda recipe: (recipe.published, version_key(recipe.version)))
        for recipe in reversed(released):
            title = f"{recipe.name} {recipe.version}"
            if misfit := recipe.misfit(modules):
                reasons.append(f"{title} does not fit: {misfit}")
                continue
            if not recipe.has_work(modules):
                reasons.append(f"{title} is installed")
            elif (gateway, recipe) in self._failed:
                reasons.append(f"{title} did not succeed here, and is not offered again")
            elif recipe in self._withdrawn:
                reasons.append(f"{title} is withdrawn")
            else:
                self._open[gateway] = Action.new(recipe)
            break
        return self._open.get(gateway), reasons

    def close(self, gateway: str, recipe: Recipe, action_id: str | None, succeeded: bool) -> None:
        action = self._open.get(gateway)
        if action and action.recipe.id == recipe.id and action_id in (None, action.id):
            del self._open[gateway]
            action_id, recipe = action.id, action.recipe
        elif action_id is not None and action and action.recipe.id == recipe.id:
            return  # a late or repeated report must not end the newer action
        if action_id is not None:
            self._closed.add((gateway, action_id))
        if succeeded:
            self._failed.discard((gateway, recipe))
        else:
            self._failed.add((gateway, recipe))
