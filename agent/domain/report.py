"""What a server is told about an update, before a backend puts it into its own words."""

from dataclasses import dataclass, replace
from enum import StrEnum

MAX_MESSAGES = 50
MAX_MESSAGE_LENGTH = 512


class Status(StrEnum):
    RUNNING = "RUNNING"
    DOWNLOADED = "DOWNLOADED"
    FINISHED = "FINISHED"
    ERROR = "ERROR"
    CANCELED = "CANCELED"

    @property
    def final(self) -> bool:
        return self not in (Status.RUNNING, Status.DOWNLOADED)


@dataclass(frozen=True)
class ModuleReport:
    id: str
    type: str
    status: Status
    version: str  # what the module runs now


@dataclass(frozen=True)
class UpdateReport:
    timestamp: int
    gateway_id: str
    source: str  # the name of the backend that made the offer
    recipe_id: str
    action_id: str | None
    status: Status
    code: int = 0
    messages: tuple[str, ...] = ()
    modules: tuple[ModuleReport, ...] = ()
    recipe_name: str = ""
    recipe_version: str = ""

    def without_details(self) -> "UpdateReport":
        return replace(self, messages=(), modules=())
