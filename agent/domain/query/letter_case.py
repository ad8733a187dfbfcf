"""Whether letter case counts in a recipe's queries.

hawkBit ignores it by default, and SOUP's rule is unknown. So until the configuration chooses a
rule, the agent acts only where both give the same answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from agent.domain.errors import Cause, UpdateError
from agent.domain.query.properties import Index
from agent.domain.query.rsql import Query, parse_query
from agent.domain.recipe import Recipe
from agent.domain.system import Module, System
from agent.domain.text import printable
from agent.domain.versions import same_version

Parse = Callable[[str], Query]


def require_one_reading(recipe: Recipe, system: System, parse: Parse) -> None:
    """Raises UpdateError if a selection, a count or a target depends on a rule that is not set."""
    undecided = [module for module in system.modules if module.settings.letter_case is None]
    if doubt := next(filter(None, _doubts(recipe, undecided, parse)), None):
        raise UpdateError(Cause.FIT, doubt)


def case_doubt(query: str, module: Module) -> str | None:
    """Why this query has no single answer on this module, if it has none."""
    if module.settings.letter_case is not None:
        return None
    return _Readings(module).doubt(query, parse_query(query))


def other_reading(system: System) -> System:
    """The system with letter case ignored wherever no rule is set."""
    modules = (
        replace(m, settings=replace(m.settings, letter_case=m.settings.letter_case or "ignore"))
        for m in system.modules
    )
    return replace(system, modules=tuple(modules))


class _Readings:
    """One module under both rules."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.exact = module.properties()
        self._loose = self.exact.under(ignore_case=True)

    def doubt(self, text: str, query: Query, *, ignore_version: bool = False) -> str | None:
        terms = [term for term in query.terms() if term.minds_case(self.exact, self._loose)]
        holds = partial(query.matches, ignore_version=ignore_version)
        if not terms or holds(self.exact) == holds(self._loose):
            return None
        name = self._loose.name_for(terms[0].attribute) or terms[0].attribute
        return (
            f"letter case decides whether {printable(text, 120)} holds for module "
            f'{printable(self.module.id, 60)}, whose {printable(name, 40)} is "'
            f'{printable(self.exact[name], 60)}"; spell them alike, or set '
            'policy.letter_case to "exact" or "ignore", as your server has it'
        )


def _doubts(recipe: Recipe, modules: list[Module], parse: Parse) -> Iterator[str | None]:
    readings = [_Readings(module) for module in modules]
    lookup = Index([each.exact for each in readings]).lookup

    def concerned(query: Query) -> list[_Readings]:
        places = query.narrow(lookup, ignore_version=True)
        return readings if places is None else [readings[place] for place in sorted(places)]

    for text in dict.fromkeys(needed.module_query for needed in recipe.requirements):
        yield from (each.doubt(text, parse(text)) for each in concerned(parse(text)))
    updated: set[str] = set()
    for image in (image for image in recipe.images if image.part is None):
        query, target = parse(image.module_query), image.target_query
        for each in concerned(query):
            current = same_version(each.module.version, image.version)
            yield each.doubt(image.module_query, query, ignore_version=current)
            pending = not current and each.module.id not in updated
            if target and pending and query.matches(each.exact):
                updated.add(each.module.id)
                afterwards = _Readings(replace(each.module, version=image.version))
                yield afterwards.doubt(target, parse(target))
