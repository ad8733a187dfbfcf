"""What the system consists of. A probe beats the stored version, which beats the configured one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from agent.domain.discovery import parse_discovery, parse_version
from agent.domain.errors import StepError, TryLaterError
from agent.domain.handler import HandlerFactory
from agent.domain.system import MAX_MODULES, UNKNOWN_VERSION, Module, System
from agent.host.commands import run_probe
from agent.host.logs import log
from agent.store.journal import Known


@dataclass
class Inventory:
    """Probes run one at a time, since modules often share a bus."""

    gateway_id: str
    declared: Sequence[Module]
    make_handler: HandlerFactory

    async def collect(self, known: Known) -> System:
        """Raises TryLaterError if a discovery fails, rather than leave its modules out."""
        modules: dict[str, Module] = {}
        for declared in self.declared:
            try:
                found = await _discover(declared) if declared.settings.discover else [declared]
            except StepError as error:
                raise TryLaterError(str(error)) from None
            for module in found:
                if modules.setdefault(module.id, module) is not module:
                    raise TryLaterError(f'discovery gave the id "{module.id}" to two modules')
            if len(modules) > MAX_MODULES:
                raise TryLaterError(f"discovery found more than the limit of {MAX_MODULES} modules")
        versioned = [await self._with_version(module, known) for module in modules.values()]
        return System(self.gateway_id, tuple(versioned))

    async def probe_planned(self, modules: Sequence[Module]) -> dict[str, Module | StepError]:
        """Look again at a plan's modules, by the settings frozen in it.

        A module that has no probe comes back as it was, with `probed` false.
        """
        discoveries: dict[object, dict[str, Module] | StepError] = {}
        seen: dict[str, Module | StepError] = {}
        for module in modules:
            fresh: Module | StepError = replace(module, probed=False)
            if module.settings.discover:
                key = module.type, module.settings.discover
                if key not in discoveries:
                    discoveries[key] = await _rediscover(module)
                fresh = _pick(module, discoveries[key])
            seen[module.id] = await self._probe(fresh) if isinstance(fresh, Module) else fresh
        return seen

    async def _with_version(self, module: Module, known: Known) -> Module:
        if module.id in known.memory.doubtful:
            return replace(module, version=UNKNOWN_VERSION, probed=False)
        probed = await self._probe(module)
        if isinstance(probed, StepError):
            # One broken module must not keep the system from the update that mends it.
            log.warning("cannot read a version", module=module.id, reason=str(probed))
            return replace(module, version=UNKNOWN_VERSION, probed=False)
        if probed.probed:
            return probed
        installed = known.installed.get(module.id)
        if installed and installed.type == module.type:
            return replace(module, version=installed.version)
        if known.memory.versions_lost and module.settings.handler:
            return replace(module, version=UNKNOWN_VERSION)
        return module

    async def _probe(self, module: Module) -> Module | StepError:
        version = None
        try:
            if module.settings.version_command:
                version = parse_version(await run_probe(module, module.settings.version_command))
            elif module.settings.handler and not module.probed:
                version = await self.make_handler(module).probe()
        except (StepError, OSError) as error:
            return StepError(str(error))
        return module if version is None else replace(module, version=version, probed=True)


async def _discover(template: Module) -> list[Module]:
    try:
        return parse_discovery(await run_probe(template, template.settings.discover), template)
    except StepError as error:
        raise StepError(f"discovery of type {template.type} failed: {error}") from None


async def _rediscover(module: Module) -> dict[str, Module] | StepError:
    try:
        return {found.id: found for found in await _discover(replace(module, id="", attributes={}))}
    except StepError as error:
        return error


def _pick(module: Module, discovery: dict[str, Module] | StepError) -> Module | StepError:
    if isinstance(discovery, StepError):
        return discovery
    if (found := discovery.get(module.id)) is None:
        return StepError("discovery no longer lists it")
    return replace(found, attributes=module.attributes | found.attributes)
