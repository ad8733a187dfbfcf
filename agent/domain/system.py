"""The system: a gateway and the modules behind it."""

import zlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from agent.domain.debian_versions import compare_debian_versions
from agent.domain.query.properties import Properties
from agent.domain.text import printable
from agent.domain.versions import compare_versions

UNKNOWN_VERSION = "unknown"
NOT_INSTALLED = "0"  # of a package: older than any real version, in recipe queries too
MAX_MODULES = 10_000
FAULT_ATTRIBUTE = "agentFault"
# hawkBit's limits. Those of the Install API are not published, so these stand in for them.
MAX_ATTRIBUTES, MAX_ATTRIBUTE_LENGTH = 100, 128

Argv = tuple[str, ...]
LetterCase = Literal["exact", "ignore"]


@dataclass(frozen=True)
class ModuleSettings:
    """What the device's configuration says about a module. Frozen into each plan."""

    folder: str = "/"  # where its commands run
    handler: str | None = None
    options: dict[str, Any] = field(default_factory=dict)  # the handler's own keys
    part: str | None = None
    part_name: str | None = None
    discover: Argv = ()
    version_command: Argv = ()
    probe_timeout: float = 30
    health: Argv = ()
    health_timeout: float = 60
    health_stable: float = 0
    timeout: float = 3600
    irreversible: bool = False
    on_root_fs: bool | None = None  # None leaves it to the handler
    keep_artifact: bool = False
    letter_case: LetterCase | None = None  # in recipe queries; None if no rule is chosen
    seeds: tuple[Path, ...] = ()  # files and partitions that may hold chunks of its next image
    stream: bool = False
    parallel: int = 1  # how many modules of its team may be dealt with at once


@dataclass(frozen=True)
class Module:
    id: str
    type: str
    version: str
    attributes: dict[str, Any] = field(default_factory=dict)
    settings: ModuleSettings = field(default_factory=ModuleSettings)
    probed: bool = False  # the version came from the module itself
    anonymous: bool = False  # it has no id; `id` is a stand-in that no server or query sees
    numbers: tuple[str, ...] = ()  # the attributes that were numbers before `flattened`
    silence: str | None = None  # why its probe gave no version
    unfit_probe: str | None = None  # why what its probe prints could never prove an update
    last_known: str | None = None  # while `version` is unknown
    dpkg_order: bool = False  # its version is a package's, so that 1.2 comes before 1.2.0

    def compare(self, a: str, b: str) -> int:
        """-1, 0 or 1, in the order of this module's versions."""
        if not self.dpkg_order:
            return compare_versions(a, b)
        if NOT_INSTALLED in (a, b):  # dpkg would put 0~git1 before it
            return (a != NOT_INSTALLED) - (b != NOT_INSTALLED)
        return compare_debian_versions(a, b)

    def same(self, a: str, b: str) -> bool:
        return a == b or self.compare(a, b) == 0

    @property
    def presumed_version(self) -> str:
        """For guards and for the way back: a probe that fails must open no door."""
        return self.last_known or self.version

    @property
    def part(self) -> str:
        return self.settings.part or self.type

    @property
    def team(self) -> Hashable | None:
        """The same for the modules of one table, and for named ones of one type and `parallel`."""
        settings = self.settings
        return (self.type, settings.discover, settings.parallel) if settings.parallel > 1 else None

    def as_thing(self) -> dict[str, Any]:
        """The module as searches and conditions see it."""
        own = self._own()
        return {"thingId": f"{self.type}:{self.id}", "attributes": own | self.attributes | own}

    def flat_attributes(self) -> dict[str, str]:
        return {key: _as_text(value) for key, value in _flatten(self.attributes)}

    def properties(self) -> Properties:
        """The module as servers and recipe queries see it: flat strings."""
        flat = dict(_flatten(self.attributes))
        properties = Properties({key: _as_text(value) for key, value in flat.items()} | self._own())
        properties.numbers = {*self.numbers, *(key for key in flat if _is_number(flat[key]))}
        properties.ignore_case = self.settings.letter_case == "ignore"
        return properties

    def flattened(self) -> "Module":
        """With its attributes as text, which comes back from the journal exactly as it went in."""
        properties, own = self.properties(), self._own()
        attributes = {key: text for key, text in properties.items() if key not in own}
        return replace(self, attributes=attributes, numbers=tuple(sorted(properties.numbers)))

    def without_id(self, place: object) -> "Module":
        """`place` tells it from the other such modules of its type."""
        return replace(self, id=f"{self.type}#{place}", anonymous=True)

    @classmethod
    def from_properties(cls, properties: Mapping[str, str], place: int) -> "Module":
        """Raises KeyError if they are not what `properties` gives."""
        rest = dict(properties)
        if "id" in rest:
            return cls(rest.pop("id"), rest.pop("type"), rest.pop("version"), rest)
        module = cls("", rest.pop("type"), rest.pop("version", UNKNOWN_VERSION), rest)
        return module.without_id(place)

    def _own(self) -> dict[str, str]:
        own = {"id": self.id, "type": self.type, "version": self.version}
        if self.anonymous:
            del own["id"]
            if self.version == UNKNOWN_VERSION and not self.settings.version_command:
                del own["version"]
        return own


@dataclass(frozen=True)
class Fault:
    """Something wrong with the inventory. It concerns only some modules."""

    message: str
    unlisted: Module | None = None  # the table whose modules may be missing, though not absent


@dataclass(frozen=True)
class System:
    gateway_id: str
    modules: tuple[Module, ...]
    faults: tuple[Fault, ...] = ()

    @property
    def roster(self) -> str:
        """Changes when a module comes, goes or falls silent."""
        present = sorted(module.id for module in self.modules if not module.silence)
        return f"{len(present)}-{zlib.crc32(ascii(present).encode()):x}"

    def as_reported(self, trouble: str | None = None) -> "System":
        """With its faults in an attribute of the gateway, which every kind of server shows."""
        if not (faults := [*filter(None, [trouble]), *(fault.message for fault in self.faults)]):
            return self
        told = {FAULT_ATTRIBUTE: printable("; ".join(faults), MAX_ATTRIBUTE_LENGTH)}
        gateway = replace(self.gateway, attributes=self.gateway.attributes | told)
        return replace(
            self, modules=tuple(gateway if m.id == gateway.id else m for m in self.modules)
        )

    @property
    def gateway(self) -> Module:
        return next(module for module in self.modules if module.id == self.gateway_id)


def _flatten(attributes: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in attributes.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, list):
        return ",".join(_as_text(item) for item in value)
    return str(value)
