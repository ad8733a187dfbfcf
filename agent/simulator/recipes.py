"""A published recipe: what is served, and whether it suits a system."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from agent.domain import patterns
from agent.domain.errors import ConfigError
from agent.simulator.rsql import Module, Query, count_holds, parse_query

Content = bytes | Path
Document = dict[str, Any]

VISIBLE_STATES = {
    "install-access": ("RELEASED", "REVOKED", "INACTIVE"),
    "install-test-access": ("RELEASED", "REVOKED", "INACTIVE", "RELEASE_CANDIDATE"),
}
STATES = (*VISIBLE_STATES["install-test-access"], "DRAFT")


class RecipeError(ConfigError):
    """The server does not accept this recipe."""


@dataclass(frozen=True)
class Rule:
    """An image, or with no version a `_noImage` entry."""

    text: str
    query: Query
    count: str
    version: str | None

    def selected(self, modules: Sequence[Module]) -> list[Module]:
        return [m for m in modules if self.query.selects(m, any_version=self.reached_by(m))]

    def reached_by(self, module: Module) -> bool:
        return self.version is not None and module.get("version") == self.version


@dataclass(eq=False)
class Recipe:
    """Tests may assign `state`, `tags`, `file` and `signatures` at any time."""

    id: str
    name: str
    version: str
    published: datetime
    file: bytes = field(repr=False)
    signatures: dict[str, bytes] = field(default_factory=dict, repr=False)
    # By the decoded path of the `_url`.
    artifacts: dict[str, Content] = field(default_factory=dict, repr=False)
    rules: Sequence[Rule] = field(default=(), repr=False)
    state: str = "RELEASED"
    tags: Sequence[str] = ()

    def summary(self) -> Document:
        return {
            "id": self.id,
            "name": self.name,
            "version": self.version,
            "state": self.state,
            "published": format_time(self.published),
            "tags": list(self.tags),
        }

    def misfit(self, modules: Sequence[Module]) -> str | None:
        """Why the recipe does not fit, if it does not."""
        for rule, selected in self._selections(modules):
            if not count_holds(rule.count, count := len(selected)):
                return f"{rule.text} selects {count} of the modules, and needs {rule.count}"
        return None

    def has_work(self, modules: Sequence[Module]) -> bool:
        return bool(self.work(modules))

    def work(self, modules: Sequence[Module]) -> list[tuple[Module, str]]:
        """The modules that would be updated, each with its new version."""
        return [
            (module, rule.version)
            for rule, selected in self._selections(modules)
            if rule.version is not None
            for module in selected
            if not rule.reached_by(module)
        ]

    def _selections(self, modules: Sequence[Module]) -> Iterator[tuple[Rule, list[Module]]]:
        by_id: dict[str, list[Module]] = {}  # a recipe may have a rule for each module
        for module in modules:
            by_id.setdefault(module.get("id", "").lower(), []).append(module)
        for rule in self.rules:
            wanted = rule.query.sole_id
            yield rule, rule.selected(modules if wanted is None else by_id.get(wanted, []))


def derive_id(seed: bytes) -> str:
    return hashlib.sha256(seed).hexdigest()[:12]


def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def table(parent: Document, key: str) -> Document:
    if not isinstance(value := parent.get(key), dict):
        raise ValueError(f"{key} is missing" if value is None else f"{key} must be an object")
    return value


def entries(document: Document, *sections: str) -> Iterator[tuple[str, Document]]:
    """The entries of these lists under `software`, each with its place for messages."""
    for section in sections:
        items = table(document, "software").get(section, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise ValueError(f"software.{section} must be a list of objects")
        for index, item in enumerate(items):
            yield f"software.{section}[{index}]", item


def read_recipe(document: Document, file: bytes) -> Recipe:
    """Check a complete recipe as the service would. Raises ValueError with the place and rule."""
    head, software = table(document, "_recipe"), table(document, "software")
    if "description" in head:
        patterns.TEXT.check(head["description"], "_recipe.description")
    for place, entry in entries(document, "images", "scripts"):
        patterns.NOT_EMPTY.check(entry.get("filename"), f"{place}.filename")
        patterns.SHA256.check(entry.get("sha256"), f"{place}.sha256")
        patterns.NOT_EMPTY.check(entry.get("_url"), f"{place}._url")
        for key in ("size", "_order"):
            if type(entry.get(key, 0)) is not int:
                raise ValueError(f"{place}.{key} must be a whole number")
    rules = [
        _rule(place, entry, patterns.NOT_EMPTY.check(entry.get("version"), f"{place}.version"))
        for place, entry in entries(document, "images")
    ]
    rules += [_rule(place, entry, None) for place, entry in entries(document, "_noImage")]
    return Recipe(
        version=patterns.VERSION.check(software.get("version"), "software.version"),
        id=patterns.ID.check(head.get("id"), "_recipe.id"),
        name=patterns.TEXT.check(head.get("name"), "_recipe.name"),
        published=_moment(head.get("published")),
        file=file,
        rules=rules,
    )


def check_listing(state: object, tags: object) -> None:
    if state not in STATES:
        raise ValueError(f"state must be one of {', '.join(STATES)}")
    if not isinstance(tags, list | tuple):
        raise ValueError("tags must be a list")
    for tag in tags:
        patterns.TEXT.check(tag, "a tag")


def _rule(place: str, entry: Document, version: str | None) -> Rule:
    for key in ("name", "description"):
        if key in entry:
            patterns.TEXT.check(entry[key], f"{place}.{key}")
    if "_targetQuery" in entry:
        target = f"{place}._targetQuery"
        _query(patterns.NOT_EMPTY.check(entry["_targetQuery"], target), target)
    text = patterns.MODULE_QUERY.check(entry.get("_moduleQuery"), f"{place}._moduleQuery")
    count = entry.get("_moduleCountQuery", "count=ge=1")
    patterns.COUNT_QUERY.check(count, f"{place}._moduleCountQuery")
    return Rule(text, _query(text, f"{place}._moduleQuery"), count, version)


def _query(text: str, place: str) -> Query:
    try:
        return parse_query(text)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _moment(value: Any) -> datetime:
    try:
        moment = datetime.fromisoformat(value)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("_recipe.published must be a time such as 2026-03-01T08:00:00Z") from None
