"""When an update may download, and when it may install."""

from dataclasses import dataclass

from agent.config.policy import PolicyConfig
from agent.domain.backend import Offer
from agent.domain.system import System
from agent.domain.update import Phase, Update


@dataclass(frozen=True)
class Hold:
    # Stored and reported whenever it changes, so it must not change from one poll to the next.
    reason: str
    phase: Phase = Phase.WAITING
    seconds: float | None = None  # when to look again, if before the next poll


class Policy:
    def __init__(self, config: PolicyConfig) -> None:
        self.config = config

    def before_download(self, update: Update, offer: Offer, *, paused: bool) -> Hold | None:
        """Also asked during the download, whenever the agent is nudged."""
        if paused:
            return Hold("updates are paused; `soup-agent resume` goes on")
        if not offer.may_download:
            return Hold("the server does not allow the download yet")
        return None

    def before_install(
        self, update: Update, offer: Offer, system: System, *, paused: bool
    ) -> Hold | None:
        """`system` is fresh."""
        if paused:
            return Hold("updates are paused; `soup-agent resume` goes on")
        if not offer.may_install:
            return Hold("the server does not allow the installation yet")
        return None
