"""When an update may download, and when it may install."""

import time
from dataclasses import dataclass

from agent.config.callbacks import MAX_HOLD
from agent.config.policy import PolicyConfig
from agent.domain.backend import Offer
from agent.domain.memory import BUNDLE_SOURCE
from agent.domain.system import System
from agent.domain.update import Phase, Update
from agent.domain.windows import next_opening, parse_window
from agent.host.clock import EARLIEST_PLAUSIBLE_TIME
from agent.store.things import as_thing


@dataclass(frozen=True)
class Hold:
    # Stored and reported whenever it changes, so it must not change from one poll to the next.
    reason: str
    phase: Phase = Phase.WAITING
    seconds: float | None = None  # when to look again, if before the next poll


@dataclass(frozen=True)
class _Request:
    """Someone's wish that nothing be installed. Times are monotonic."""

    reason: str
    since: float
    until: float


_PAUSED = Hold("updates are paused; `soup-agent resume` goes on")


class Policy:
    def __init__(self, config: PolicyConfig) -> None:
        self.config = config
        self._windows = [parse_window(text) for text in config.windows]
        self._request: _Request | None = None

    def before_download(self, update: Update, offer: Offer, *, paused: bool) -> Hold | None:
        """Also asked during the download, whenever the agent is nudged."""
        if paused:
            return _PAUSED
        if self._lacks_consent(update) and (
            self.config.consent == "download" or offer.asks_consent
        ):
            return _ask_consent("download")
        if not offer.may_download and not offer.asks_consent:
            return Hold("the server does not allow the download yet")
        return None

    def before_install(
        self, update: Update, offer: Offer, system: System, *, paused: bool
    ) -> Hold | None:
        """`system` is fresh."""
        if paused:
            return _PAUSED
        if not offer.may_install:
            return Hold("the server does not allow the installation yet")
        # Before the window, so that people are asked by day for what happens at night.
        if self._lacks_consent(update):
            return _ask_consent("installation")
        return self._closed_window(update) or self._requested_hold() or self._unmet(system)

    def hold_installs(self, reason: str, seconds: float) -> None:
        """Begin no installation for so long. An unbroken series of calls lasts MAX_HOLD at most."""
        now, earlier = time.monotonic(), self._request
        since = earlier.since if earlier and now < earlier.until else now
        self._request = _Request(reason, since, now + min(seconds, MAX_HOLD))

    def release_installs(self) -> None:
        self._request = None

    def take_over(self, previous: "Policy") -> None:
        """A reload of the configuration ends no hold."""
        self._request = previous._request

    def _lacks_consent(self, update: Update) -> bool:
        needed = self.config.consent != "never" and update.source != BUNDLE_SOURCE
        return needed and not update.progress.approved

    def _closed_window(self, update: Update) -> Hold | None:
        if not self._windows or update.source == BUNDLE_SOURCE:
            return None
        now = time.time()
        if now < EARLIEST_PLAUSIBLE_TIME:
            return Hold("the clock is not set, so no maintenance window can open")
        opening = next_opening(self._windows, self.config.zone, now)
        if opening is None:
            return None
        reason = f"the next maintenance window opens {opening:%a %Y-%m-%d %H:%M %Z}"
        return Hold(reason, seconds=opening.timestamp() - now)

    def _requested_hold(self) -> Hold | None:
        if (request := self._request) is None:
            return None
        left = min(request.until, request.since + MAX_HOLD) - time.monotonic()
        return Hold(request.reason, seconds=left) if left > 0 else None

    def _unmet(self, system: System) -> Hold | None:
        if not self.config.conditions:
            return None
        from agent.domain.query.rql import parse_filter

        things = [as_thing(module) for module in system.modules]
        for condition in self.config.conditions:
            if not any(map(parse_filter(condition).matches, things)):
                return Hold(f"no module meets the condition {condition}")
        return None


def _ask_consent(step: str) -> Hold:
    return Hold(
        f"the {step} needs consent: `soup-agent approve` or `soup-agent reject`",
        Phase.AWAITING_CONSENT,
    )
