"""The device's own rules on when an update may be installed."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal, NamedTuple

from agent.domain.system import System
from agent.domain.windows import Window, next_opening


class Hold(NamedTuple):
    reason: str
    seconds: float | None = None


@dataclass(frozen=True)
class Policy:
    consent: Literal["never", "download", "install"] = "never"
    windows: tuple[Window, ...] = ()
    zone: tzinfo | None = None
    conditions: tuple[str, ...] = ()

    def closed_window(self, now: float | None) -> Hold | None:
        if now is None and self.windows:
            return Hold("the clock is not set, so no maintenance window can open")
        if now is None or not (opening := next_opening(self.windows, self.zone, now)):
            return None
        reason = f"the next maintenance window opens {opening:%a %Y-%m-%d %H:%M %Z}"
        return Hold(reason, opening.timestamp() - now)

    def unmet_condition(self, system: System) -> str | None:
        if not self.conditions:
            return None
        from agent.domain.query.rql import parse_filter

        things = [module.as_thing() for module in system.modules]
        unmet = (c for c in self.conditions if not any(map(parse_filter(c).matches, things)))
        return next(unmet, None)
