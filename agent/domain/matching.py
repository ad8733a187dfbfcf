"""Whether a recipe fits a system, and which image goes to which module."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from itertools import filterfalse

from agent.domain.errors import Cause, UpdateError
from agent.domain.plan import Plan
from agent.domain.query.letter_case import require_one_reading
from agent.domain.query.properties import Index
from agent.domain.query.rsql import parse_count, parse_query
from agent.domain.recipe import Image, Recipe, Requirement
from agent.domain.software import find_takers
from agent.domain.system import UNKNOWN_VERSION, Module, System
from agent.domain.text import printable

MAX_COMPARISONS = 10_000_000
_MISFITS_NAMED = 5


@dataclass(frozen=True)
class Assignment:
    module: Module
    image: Image

    @property
    def current(self) -> bool:
        """The module already runs the image's version."""
        version = self.module.version
        return version != UNKNOWN_VERSION and self.module.same(version, self.image.version)


def misfits(recipe: Recipe, system: System) -> list[str]:
    """A sentence for each count query that fails: none if the recipe fits, or may fit."""
    try:
        return _Match(recipe, system).misfits()
    except UpdateError as error:
        return [str(error)]


def assign(recipe: Recipe, system: System, *, allow_downgrade: bool) -> list[Assignment]:
    """Each selected module once, in the order of installation. Raises UpdateError."""
    match = _Match(recipe, system)
    require_one_reading(recipe, system, match.parse)
    if reasons := match.misfits():
        if (more := len(reasons) - _MISFITS_NAMED) > 0:
            reasons[_MISFITS_NAMED:] = [f"and {more} more"]
        raise UpdateError(Cause.FIT, f"the recipe does not fit this system: {'; '.join(reasons)}")
    assignments = match.assignments()
    for assignment in assignments:
        if not assignment.current:
            _check_installable(assignment.module, assignment.image, allow_downgrade)
    return assignments


def why_undecidable(recipe: Recipe, system: System) -> str | None:
    """The fault that keeps modules off the list which the recipe may select, or count."""
    for fault in system.faults:
        needs: list[Image | Requirement] = [*recipe.images, *recipe.requirements]
        if fault.unlisted and any(_may_select(need, fault.unlisted, system) for need in needs):
            return f"it depends on modules that cannot be listed: {fault.message}"
    return None


def _may_select(need: Image | Requirement, table: Module, system: System) -> bool:
    """Of a module that is not listed, only the type is known, and that its id is no other's."""
    if isinstance(need, Image) and need.part is not None:
        return need.part == table.part

    def lookup(attribute: str, value: str) -> Collection[int]:
        if attribute == "type":
            return [0] if value.casefold() == table.type.casefold() else []
        return [] if attribute == "id" and any(m.id == value for m in system.modules) else [0]

    narrowed = parse_query(need.module_query).narrow(lookup)
    return narrowed is None or bool(narrowed)


def unanswered(plan: Plan, system: System) -> list[Module]:
    """The plan's modules that are missing from the system, or gave no version."""
    answering = {module.id for module in system.modules if not module.silence}
    planned = (*(change.module for change in plan.changes), *plan.current)
    return [module for module in planned if module.id not in answering]


def why_outdated(plan: Plan, recipe: Recipe, system: System) -> str | None:
    """How the system has changed, if the plan is no longer right for it.

    A probe that fails just now is no change: it must not cost an update its consent.
    """
    if _selects_others(plan, recipe, system):
        return "the system changed meanwhile"
    modules, parse = {module.id: module for module in system.modules}, cache(parse_query)
    for planned in (plan.gateway, *(change.module for change in plan.changes)):
        if planned.id in modules and modules[planned.id].settings != planned.settings:
            return f"the configuration of {planned.id} changed meanwhile"
    for planned, image in ((change.module, change.image) for change in plan.changes):
        now, changed = modules.get(planned.id), f"{planned.id} changed meanwhile"
        if not now or (now.probed and planned.probed and now.version != planned.version):
            return changed
        query = parse(image.module_query) if image.part is None else None
        if query and not query.matches(now.properties(), ignore_version=True):
            return changed
    return None


def found_again(plan: Plan, system: System) -> str | None:
    """A module that was silent when the plan was made, and can now tell what to go back to."""
    silent = {change.module.id for change in plan.changes if change.module.silence}
    return next((m.id for m in system.modules if m.probed and m.id in silent), None)


def _selects_others(plan: Plan, recipe: Recipe, system: System) -> bool:
    try:
        assignments = assign(recipe, system, allow_downgrade=True)
    except UpdateError as error:
        return error.cause is Cause.FIT
    covered = {change.module.id for change in plan.changes}
    if covered - {a.module.id for a in assignments}:
        return True
    unknown = {module.id for module in system.modules if module.version == UNKNOWN_VERSION}
    covered |= unknown & {module.id for module in plan.current}
    return any(not a.current and a.module.id not in covered for a in assignments)


def _check_installable(module: Module, image: Image, allow_downgrade: bool) -> None:
    if module.settings.handler is None:
        raise UpdateError(
            Cause.DEVICE,
            f"module {module.id} has no handler, so it cannot take {_describe(image)}; "
            "give it a handler in the configuration, or narrow the recipe's query",
        )
    if allow_downgrade or module.presumed_version == UNKNOWN_VERSION:
        return
    if module.compare(image.version, module.presumed_version) < 0:
        raise UpdateError(
            Cause.DOWNGRADE,
            f"{_describe(image)} would downgrade module {module.id} from "
            f"{printable(module.presumed_version, 80)}; set allow_downgrade = true to permit that",
        )


def _describe(image: Image) -> str:
    return f'image "{printable(image.name, 80)}" {printable(image.version, 80)}'


class _Match:
    """A recipe beside a system. Modules are known by their place in the inventory."""

    def __init__(self, recipe: Recipe, system: System) -> None:
        self._recipe, self._system = recipe, system
        self._modules = system.modules
        presumed = (replace(m, version=m.last_known) if m.last_known else m for m in self._modules)
        self._properties = [module.properties() for module in presumed]
        self._lookup = Index(self._properties).lookup
        self._parts = find_takers(recipe.images, system.modules)
        self.parse = cache(parse_query)
        self._count = cache(lambda query: len(self._select(query)))
        self._running = cache(self._find_running)
        self._bound_effort()
        self._current = [self._at_target(image) for image in recipe.images]
        # For each module that is at a target, the number of entries that may have put it there.
        self._arrivals = Counter(place for places in self._current for place in places)

    def misfits(self) -> list[str]:
        found = []
        for image, current in zip(self._recipe.images, self._current, strict=True):
            if self._is_uncountable(image):
                continue
            if image.part is None:
                sole = [place for place in current if self._arrivals[place] == 1]
                found.append(
                    self._misfit(_describe(image), image.module_query, image.count_query, sole)
                )
            elif not parse_count(image.count_query).holds(count := len(self._parts[image])):
                found.append(
                    f'{_describe(image)} is for the part "{printable(image.part, 80)}", which '
                    + (f"{count} modules have ({image.count_query})" if count else "no module has")
                    + "; check the modules' part and part_name"
                )
        for needed in filterfalse(self._is_uncountable, self._recipe.requirements):
            found.append(self._misfit("the recipe", needed.module_query, needed.count_query, ()))
        return [sentence for sentence in found if sentence]

    def assignments(self) -> list[Assignment]:
        images = self._recipe.images
        updates: dict[int, int] = {}
        finished: dict[int, int] = {}
        for number, (image, current) in enumerate(zip(images, self._current, strict=True)):
            for place in current:
                finished.setdefault(place, number)
            part = image.part
            selected = self._select(image.module_query) if part is None else self._parts[image]
            for place in sorted(set(selected).difference(current)):
                if (other := updates.setdefault(place, number)) != number:
                    raise UpdateError(
                        Cause.RECIPE,
                        f"{_describe(images[other])} and {_describe(image)} would both update "
                        f"module {self._modules[place].id}; make their queries exclude each other",
                    )
        # A module on a stepping stone is at one entry's target, and the next entry moves it on.
        chosen = sorted((images[n].order, n, place) for place, n in (finished | updates).items())
        return [Assignment(self._modules[place], images[number]) for _, number, place in chosen]

    def _is_uncountable(self, need: Image | Requirement) -> bool:
        tables = (fault.unlisted for fault in self._system.faults if fault.unlisted)
        return any(_may_select(need, table, self._system) for table in tables)

    def _bound_effort(self) -> None:
        """Queries and modules each have a limit, but their product could take hours."""
        texts = [image.module_query for image in self._recipe.images if image.part is None]
        texts += {needed.module_query for needed in self._recipe.requirements}
        comparisons = 0
        for query in map(self.parse, texts):
            narrowed = query.narrow(self._lookup, ignore_version=True)
            comparisons += query.cost() * len(self._modules if narrowed is None else narrowed)
            if comparisons > MAX_COMPARISONS:
                raise UpdateError(
                    Cause.RECIPE,
                    f"the recipe's queries need more than {MAX_COMPARISONS} comparisons on this "
                    "system; use fewer, or narrow each with an exact type or id",
                )

    def _misfit(
        self, who: str, text: str, count_query: str, current: Collection[int]
    ) -> str | None:
        query, count = self.parse(text), parse_count(count_query)
        certain = self._count(text) + sum(not query.matches(self._properties[p]) for p in current)
        if count.holds(certain):
            return None
        # What a module ran before it reached another entry's target is not known, so it counts
        # or not as the recipe needs. Otherwise a recipe would stop fitting by being installed.
        possible = self._select(text, among=self._arrivals, ignore_version=True)
        doubtful = sum(
            not query.matches(self._properties[place])
            for place in set(possible).difference(current)
        )
        if any(count.holds(certain + extra) for extra in range(1, doubtful + 1)):
            return None
        return (
            f"{who} needs {count_query.strip()} for {printable(text, 200)}, "
            f"but {certain} {'module matches' if certain == 1 else 'modules match'}"
        )

    def _at_target(self, image: Image) -> list[int]:
        """The modules that the image is meant for and that run its version."""
        if image.version == UNKNOWN_VERSION:
            return []
        running = self._running(image.version)
        if image.part is not None:
            return [place for place in self._parts[image] if place in running]
        return self._select(image.module_query, among=running, ignore_version=True)

    def _select(
        self, text: str, *, among: Collection[int] | None = None, ignore_version: bool = False
    ) -> list[int]:
        query = self.parse(text)
        candidates = range(len(self._modules)) if among is None else among
        narrowed = query.narrow(self._lookup, ignore_version=ignore_version)
        if narrowed is not None and len(narrowed) < len(candidates):
            candidates = narrowed if among is None else [p for p in narrowed if p in among]
        return [
            place
            for place in candidates
            if query.matches(self._properties[place], ignore_version=ignore_version)
        ]

    def _find_running(self, version: str) -> set[int]:
        alike = ((place, self._modules[place]) for place in self._lookup("version", version))
        return {place for place, m in alike if m.same(m.presumed_version, version)}
