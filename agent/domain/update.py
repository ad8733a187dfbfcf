"""An update as the journal holds it, and the phases that it may pass through."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from agent.domain.backend import Offer
from agent.domain.errors import Cause
from agent.domain.plan import Plan
from agent.domain.steps import Step


class Phase(StrEnum):
    OFFERED = "offered"
    AWAITING_CONSENT = "awaiting_consent"
    DOWNLOADING = "downloading"
    WAITING = "waiting"
    INSTALLING = "installing"
    REBOOTING = "rebooting"
    VERIFYING = "verifying"
    COMMITTING = "committing"
    ROLLING_BACK = "rolling_back"
    SUCCEEDED = "succeeded"
    DOWNLOADED = "downloaded"  # the end of an offer that asked for no more
    FAILED = "failed"
    CANCELED = "canceled"
    INCONSISTENT = "inconsistent"


# No module has been touched in these. An update moves among them as policy and cache demand.
UNTOUCHED = frozenset({Phase.OFFERED, Phase.AWAITING_CONSENT, Phase.DOWNLOADING, Phase.WAITING})
_PREPARING = UNTOUCHED - {Phase.OFFERED} | {Phase.FAILED, Phase.CANCELED}

TRANSITIONS: dict[Phase, frozenset[Phase] | set[Phase]] = {
    Phase.OFFERED: _PREPARING | {Phase.SUCCEEDED},
    Phase.AWAITING_CONSENT: _PREPARING,
    Phase.WAITING: _PREPARING,
    Phase.DOWNLOADING: _PREPARING | {Phase.INSTALLING, Phase.DOWNLOADED},
    # A stream that halts has changed nothing, and so waits again.
    Phase.INSTALLING: {Phase.REBOOTING, Phase.VERIFYING, Phase.ROLLING_BACK, Phase.WAITING},
    Phase.REBOOTING: {Phase.INSTALLING, Phase.VERIFYING, Phase.ROLLING_BACK},
    Phase.VERIFYING: {Phase.COMMITTING, Phase.ROLLING_BACK},
    # Marking a slot good is the commit point, so its failure still rolls back.
    Phase.COMMITTING: {Phase.SUCCEEDED, Phase.ROLLING_BACK, Phase.INCONSISTENT},
    Phase.ROLLING_BACK: {Phase.FAILED, Phase.CANCELED, Phase.INCONSISTENT},
}


@dataclass(frozen=True)
class Failure:
    cause: Cause
    message: str


@dataclass(frozen=True)
class Progress:
    """The small part of an update that changes, written before each step."""

    phase: Phase = Phase.OFFERED
    approved: bool = False
    downloaded: bool = False
    cancel: bool = False
    withdrawn: bool = False  # the cancel is the server's
    waiting_for: str = ""

    cursor: int = 0  # into the update's steps: the first that has not ended
    tries: int = 0  # how often the step at the cursor was begun
    # The same for each later step that has begun beside it. None: that one has ended.
    ahead: tuple[int | None, ...] = ()
    behind: tuple[int | None, ...] = ()  # only on disk: see `flights.as_stored`
    first_boot: str = ""  # the boot in which installing began
    boot: str = ""  # the boot in which the latest step was begun
    reboot_after: str | None = None  # a reboot is owed while this is the running boot
    reboots: int = 0
    rechecks: int = 0
    streams_cut: int = 0  # by a crash or a power cut

    failing: Failure | None = None  # acted on once the running steps have ended
    failure: Failure | None = None
    begun: int = 0  # on the way back: how many of the plan's changes had begun to install
    installed: int = 0  # and how many of them had finished
    doubtful: tuple[str, ...] = ()  # ids of modules in a state that cannot be proven
    observed: dict[str, str] = field(default_factory=dict)  # probed versions that we did not expect
    notes: tuple[str, ...] = ()
    # The configuration was invalid before, or was valid after the last install.
    blameless: bool = False
    repair: tuple[int, ...] = ()  # the changes for which an inconsistent update was opened again


@dataclass
class Update:
    id: str  # a UUID
    source: str
    offer: Offer
    plan: Plan
    started: str
    steps: tuple[Step, ...] = ()
    progress: Progress = field(default_factory=Progress)

    @property
    def phase(self) -> Phase:
        return self.progress.phase

    def amend(self, **changes: Any) -> None:
        """Change the progress in memory. Raises ValueError on an illegal change of phase."""
        phase = changes.get("phase", self.phase)
        if phase is not self.phase and phase not in TRANSITIONS.get(self.phase, ()):
            raise ValueError(f"an update cannot go from {self.phase} to {phase}")
        if changes:
            self.progress = replace(self.progress, **changes)
