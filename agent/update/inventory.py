"""What the system consists of. A probe beats the stored version, which beats the configured one."""

from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from agent.domain.checks import Answer
from agent.domain.discovery import parse_discovery, parse_version, why_labelled
from agent.domain.errors import DefiniteError, StepError
from agent.domain.handler import HandlerFactory
from agent.domain.system import MAX_MODULES, UNKNOWN_VERSION, Fault, Module, System
from agent.host.commands import run_probe
from agent.host.logs import log
from agent.host.tasks import for_each
from agent.store.journal import Known

T = TypeVar("T")
_MAX_FAULTS_OF_A_TABLE = 5


@dataclass
class Inventory:
    """Probes run one at a time, since modules often share a bus, unless `parallel` says more."""

    gateway_id: str
    declared: Sequence[Module]
    make_handler: HandlerFactory

    async def collect(self, known: Known) -> System:
        """Never fails and never waits: a fault concerns only the modules that it hides."""
        named = [module for module in self.declared if not module.settings.discover]
        listings = [await _list(table) for table in self.declared]
        uses = Counter(module.id for listing in listings for module in listing.modules)
        modules: list[Module] = []
        faults: list[Fault] = []
        room = MAX_MODULES - len(named)
        for table, listing in zip(self.declared, listings, strict=True):
            found, problems = listing.modules, listing.problems
            if table.settings.discover:
                doubled = dict.fromkeys(module.id for module in found if uses[module.id] > 1)
                problems += [f'the id "{name}" is given to two modules' for name in doubled]
                found = [module for module in found if module.id not in doubled]
                if len(found) > room:
                    found, problems = [], [f"the system would pass {MAX_MODULES} modules"]
                room -= len(found)
                faults += _faults_of(table, found, problems)
            modules += found
        versioned = await _ask_each(modules, lambda module: self._with_version(module, known))
        return System(self.gateway_id, tuple(versioned), tuple(faults))

    async def probe_planned(self, modules: Sequence[Module]) -> dict[str, Answer]:
        """Look again at a plan's modules, by the settings frozen in it.

        A module that has no probe comes back as it was, with `probed` false.
        """
        listings: dict[object, _Listing] = {}
        seen: dict[str, Answer] = {}
        for planned in modules:
            module = replace(planned, probed=False, silence=None, unfit_probe=None)
            fresh: Answer = module
            if module.settings.discover:
                key = module.type, module.settings.discover
                if key not in listings:
                    listings[key] = await _list(replace(module, id="", attributes={}))
                fresh = listings[key].find(module)
            seen[module.id] = fresh
        listed = {name: fresh for name, fresh in seen.items() if isinstance(fresh, Module)}
        return seen | dict(
            zip(listed, await _ask_each([*listed.values()], self._probe), strict=True)
        )

    async def _with_version(self, module: Module, known: Known) -> Module:
        settings = module.settings
        asks_handler = settings.handler and not (settings.version_command or settings.discover)
        if asks_handler and self.make_handler(module).dpkg_order:
            module = replace(module, dpkg_order=True)
        believed = _believed(module, known)
        last_known = known.memory.seen.get(module.id, believed.presumed_version)
        unknown = replace(module, version=UNKNOWN_VERSION, probed=False, last_known=last_known)
        if module.id in known.memory.doubtful:
            return unknown
        answer = await self._probe(module)
        if isinstance(answer, StepError):
            # One broken module must not keep the system from the update that mends it.
            log.warning("cannot read a version", module=module.id, reason=str(answer))
            unfit = str(answer) if isinstance(answer, DefiniteError) else None
            return replace(unknown, silence=str(answer), unfit_probe=unfit)
        if answer.probed:
            unfit = why_labelled(answer.version, believed.version)
            return replace(answer, unfit_probe=unfit) if unfit else answer
        return believed

    async def _probe(self, module: Module) -> Answer:
        version = None
        try:
            if module.settings.version_command:
                version = await _ask_version(module)
            elif module.silence:
                return StepError(module.silence)
            elif module.settings.handler and not module.probed:
                version = await self.make_handler(module).probe()
        except (StepError, OSError) as error:
            return error if isinstance(error, StepError) else StepError(str(error))
        if version is None:
            return module
        return replace(module, version=version, probed=True, silence=None, last_known=None)


async def _ask_each(modules: Sequence[Module], ask: Callable[[Module], Awaitable[T]]) -> list[T]:
    """Team after team. The answers are in the order of the modules."""
    teams: dict[Hashable, list[int]] = {}
    for number, module in enumerate(modules):
        teams.setdefault(module.team, []).append(number)
    answers: dict[int, T] = {}

    async def answer(number: int) -> None:
        answers[number] = await ask(modules[number])

    for numbers in teams.values():
        await for_each(numbers, answer, at_once=modules[numbers[0]].settings.parallel)
    return [answers[number] for number in range(len(modules))]


def _believed(module: Module, known: Known) -> Module:
    """The module by the records alone."""
    record = known.installed.get(module.id)
    if record and record.type == module.type:
        return replace(module, version=record.version, last_known=record.last_known)
    if known.memory.versions_lost and module.settings.handler:
        return replace(module, version=UNKNOWN_VERSION)
    return module


async def _ask_version(module: Module) -> str:
    with suppress(DefiniteError):  # noise on a line is not repeated; a banner is
        return parse_version(await run_probe(module, module.settings.version_command))
    return parse_version(await run_probe(module, module.settings.version_command))


@dataclass
class _Listing:
    """A table's modules, and why others may be missing."""

    modules: list[Module]
    problems: list[str]

    @cached_property
    def _by_id(self) -> dict[str, Module | None]:
        uses = Counter(module.id for module in self.modules)
        return {module.id: module if uses[module.id] == 1 else None for module in self.modules}

    def find(self, planned: Module) -> Answer:
        if found := self._by_id.get(planned.id):
            return replace(found, attributes=planned.attributes | found.attributes)
        if planned.id in self._by_id:
            return StepError("discovery lists it twice")
        if self.problems:
            return StepError(f"discovery of type {planned.type} failed: {self.problems[0]}")
        return StepError("discovery no longer lists it")


async def _list(table: Module) -> _Listing:
    if not table.settings.discover:
        return _Listing([table], [])
    try:
        return _Listing(*parse_discovery(await run_probe(table, table.settings.discover), table))
    except StepError as error:
        return _Listing([], [str(error)])


def _faults_of(table: Module, found: list[Module], problems: list[str]) -> list[Fault]:
    where = f"discovery of type {table.type}"
    faults = [Fault(f"{where} failed: {problem}", table) for problem in problems]
    if not table.settings.version_command:
        faults += [Fault(f"{where}, {m.id}: {m.silence}") for m in found if m.silence]
    for fault in faults[:_MAX_FAULTS_OF_A_TABLE]:
        log.warning(fault.message)
    return faults[:_MAX_FAULTS_OF_A_TABLE]
