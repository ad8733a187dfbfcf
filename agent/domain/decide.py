"""The rules for offers, free of I/O: `decide` maps a situation to what the agent does next.

Rules are tried from top to bottom, and the first that applies wins. A server's `Source` has
`repeats_offer` and `awaits_reports`; a bundle's has neither, and is `on_site`.

The verdict is how the server's latest offer ended here. Bundles neither leave one nor touch it.
"""

import re
from dataclasses import dataclass, field
from enum import Enum, auto

from agent.domain.backend import Offer, Source
from agent.domain.errors import Cause, UpdateError, WaitError
from agent.domain.matching import found_again, why_outdated, why_undecidable
from agent.domain.memory import Memory, Result, Verdict
from agent.domain.outlook import MAX_SPACE_FAILURES
from agent.domain.plan import Plan
from agent.domain.policy import Hold, Policy
from agent.domain.recipe import Recipe
from agent.domain.releases import refusal_as_older
from agent.domain.system import System
from agent.domain.transaction import WITHDRAWN, cancellation
from agent.domain.update import Failure, Phase, Update

MAX_UNDELIVERED = 1000
_MAX_PLANS_IN_A_ROUND = 3
_MAX_INSTALLS = 3  # of one recipe, on a module that keeps falling back
_IS_REFUSED = " is refused: "
_NOT_UPLOADED = " is not complete: "
_BREAKING_OFF = "the stream keeps breaking off, so it pauses; `soup-agent retry` begins it now"
_PAUSED = "updates are paused; `soup-agent resume` goes on"


@dataclass(frozen=True)
class Situation:
    source: Source  # whom this round asks: the server, or a bundle
    system: System
    offer: Offer | None
    objection: str = (
        ""  # why the source has nothing for us: no offer, a wrong tag, a revoked recipe
    )
    recipe: Recipe | UpdateError | None = None  # verified, refused, or not read yet
    # Made, refused (a misfit, say), not possible yet, or not asked for yet.
    plan: Plan | UpdateError | WaitError | None = None
    update: Update | None = None  # the open one, from any source; it has touched no module
    memory: Memory = field(default_factory=Memory)
    policy: Policy = field(default_factory=Policy)
    now: float | None = None  # None while the clock is not set
    clock: float = 0  # the same, set or not
    carrier_hold: Hold | None = None  # while the modem is being upgraded
    unmounted: str | None = None  # why the open update's targets cannot be reached
    undelivered: int = 0  # final reports
    # What this round has done so far:
    plans_made: int = 0
    approved: bool = False  # the consent of an update that was dropped, for the next plan
    polled_again: bool = False
    fetched: bool = False  # it has proven every file; `progress.downloaded` may be days old
    fetch_error: UpdateError | None = None

    def has_offer(self, offer: Offer | None) -> bool:
        return bool(self.offer and offer and self.offer.key == offer.key)


class Do(Enum):
    # `decide` is asked again after these.
    READ_RECIPE = auto()
    MAKE_PLAN = auto()
    BEGIN = auto()  # open an update with the plan
    DROP = auto()  # close the open update as canceled, consent and all; then judge the offer
    SEND_CONSENT = auto()
    FETCH = auto()  # download and prove the files, then look at the device and the offer again
    # These end the round.
    NOTHING = auto()  # and the server hears nothing
    NOTE_VERSIONS = auto()  # nothing either; with them in the verdict, the next poll need not plan
    POSTPONE = auto()  # the server hears why, and the offer is judged again at the next poll
    REFUSE = auto()  # report an error, and open no update
    REPORT_INSTALLED = auto()
    WAIT = auto()  # the update stays open, for a later round
    END = auto()  # close the open update as failed or canceled
    REPORT_DOWNLOADED = auto()
    INSTALL = auto()  # all modules, or none


@dataclass(frozen=True)
class Decision:
    do: Do
    reason: str = ""  # the log, `status`, `check` and `--dry-run` show it as it is
    failure: Failure | None = None  # for the history and the report; by default, a cancellation
    verdict: Result | None = None  # what is remembered about the offer
    report: bool = True  # false where a final report would close an action that still stands
    keeps_consent: bool = False
    phase: Phase = Phase.WAITING
    seconds: float | None = None  # when to look again, if before the next poll


def cancel_as_asked(update: Update) -> Decision:
    return Decision(Do.END, cancellation(update).message, verdict=Result.FAILED)


def decide(situation: Situation) -> Decision:
    """An open update is dealt with first. The offer is judged once none is open."""
    if update := situation.update:
        return _check_open_update(situation, update) or _go_on(situation, update)
    if situation.offer is None:
        return Decision(Do.NOTHING, situation.objection)
    return _judge_offer(situation, situation.offer)


def decide_before_poll(update: Update, source: Source, gateway_id: str) -> Decision | None:
    """Before anyone is asked: whether an update that has touched nothing ends. Else it stays."""
    if (original := update.plan.gateway.id) != gateway_id:
        return Decision(Do.DROP, f"it was meant for the gateway {original}", report=False)
    if update.progress.cancel:
        return cancel_as_asked(update)
    if not source.repeats_offer:
        return Decision(Do.DROP, f"the {source.name}'s installation did not begin", report=False)
    return None


def awaits_upload(update: Update) -> bool:
    return _NOT_UPLOADED in update.progress.waiting_for


def is_news(reason: str, earlier: str | None) -> bool:
    """A refusal may quote a tool, whose process id or time of day makes no new reason."""
    parts = (text.partition(_IS_REFUSED) for text in (reason, earlier or ""))
    return len({(start, re.sub("[0-9]+", "", quote)) for start, _, quote in parts}) > 1


def _judge_offer(situation: Situation, offer: Offer) -> Decision:
    source, memory = situation.source, situation.memory
    recipe, plan, name = situation.recipe, situation.plan, f"recipe {offer.recipe_id}"
    verdict = memory.verdict_on(offer) if source.repeats_offer else None
    installed = f"{name} is already installed"

    if verdict and verdict.already_installed(situation.system.modules):
        return Decision(Do.NOTHING, installed)
    if verdict and verdict.result is Result.DOWNLOADED and offer.download_only:
        return Decision(Do.NOTHING, f"{name} is already downloaded; the server asks for no more")
    if situation.objection:
        return Decision(Do.NOTHING, f"{name} is passed over: {situation.objection}")

    if recipe is None:
        return Decision(Do.READ_RECIPE)
    if isinstance(recipe, UpdateError):
        return _refuse(situation, name, verdict, recipe)
    if source.plain_folder and (old := refusal_as_older(recipe, memory.releases.get(source.name))):
        return _refuse(situation, name, verdict, old)
    if verdict and _is_held(verdict, recipe):
        how = "was canceled" if verdict.cause is Cause.CANCELED else "failed"
        until = "`soup-agent retry`, or a new action or recipe"
        return Decision(Do.NOTHING, f"{name} {how} here, and is held until {until}")
    if unlisted := why_undecidable(recipe, situation.system):
        return Decision(Do.POSTPONE, f"{name} waits: {unlisted}")

    if plan is None:
        return Decision(Do.MAKE_PLAN)
    if isinstance(plan, WaitError):
        return Decision(Do.POSTPONE, f"{name} waits: {plan}")
    if isinstance(plan, UpdateError):
        return _refuse(situation, name, verdict, plan)
    if blocked := _why_blocked(situation, plan):
        return _refuse(situation, name, verdict, blocked)
    if not plan.changes and not source.awaits_reports:
        return Decision(Do.NOTHING, installed)
    if verdict and verdict.already_installed([change.module for change in plan.changes], recipe):
        return Decision(Do.NOTE_VERSIONS, installed)  # only other modules have changed
    if looping := _why_looping(situation, plan):
        told = verdict if verdict and verdict.result is Result.REFUSED else None
        return _refuse(situation, name, told, looping)
    if situation.plans_made > _MAX_PLANS_IN_A_ROUND:
        unsteady = UpdateError(Cause.DEVICE, "the system or the recipe keeps changing")
        return _refuse(situation, name, verdict, unsteady)
    if postponed := _postpone(situation):
        return postponed
    if not (count := len(plan.changes)):
        return Decision(Do.REPORT_INSTALLED, installed)
    return Decision(Do.BEGIN, f"{name} fits, and updates {count} module{'s' * (count != 1)}")


def _is_held(verdict: Verdict, recipe: Recipe) -> bool:
    """A download or install that failed, or that the operator canceled, is not tried again.

    `Recorder` stores that verdict when the update ends. Only a full disk gets further tries.
    The hold ends with other content, another action or recipe id (`Memory.verdict_on`), a poll that
    does not bring the offer (`Memory.with_offer`), or `retry`. A refusal is judged at each poll.
    """
    if verdict.result is not Result.FAILED or verdict.fingerprint != recipe.fingerprint:
        return False
    return verdict.cause is not Cause.SPACE or verdict.repeats >= MAX_SPACE_FAILURES


def _why_blocked(situation: Situation, plan: Plan) -> UpdateError | None:
    """A recipe that installs every doubtful module leaves none in doubt, and so may go in."""
    memory, present = situation.memory, {module.id for module in situation.system.modules}
    installed = {change.module.id for change in plan.changes}
    left = [name for name in memory.doubtful if name in present and name not in installed]
    if not memory.blocked or not left:
        return None
    cure = f"send a recipe that also installs {', '.join(left[:10])}, or see `soup-agent retry`"
    return UpdateError(Cause.DEVICE, f"installs are blocked: {memory.blocked}; {cure}")


def _why_looping(situation: Situation, plan: Plan) -> UpdateError | None:
    for name in () if situation.source.on_site else (c.module.id for c in plan.changes):
        if situation.memory.times_installed(plan.recipe, name) >= _MAX_INSTALLS:
            cure = "send another recipe, or run `soup-agent retry`"
            reason = f"it was installed {_MAX_INSTALLS} times, and {name} keeps falling back"
            return UpdateError(Cause.FALLBACK, f"{reason}; {cure}")
    return None


def _refuse(situation: Situation, name: str, told: Verdict | None, error: UpdateError) -> Decision:
    """The server is told once, and again only of another recipe or another cause of refusal."""
    reason, recipe = f"{name}{_IS_REFUSED}{error}", situation.recipe
    new_recipe = told and isinstance(recipe, Recipe) and recipe.fingerprint != told.fingerprint
    new_cause = told and told.result is Result.REFUSED and told.cause is not error.cause
    if told and not new_recipe and not new_cause:
        return Decision(Do.NOTHING, reason)
    failure = Failure(error.cause, str(error))
    return _postpone(situation) or Decision(Do.REFUSE, reason, failure, Result.REFUSED)


def _postpone(situation: Situation) -> Decision | None:
    if situation.undelivered >= MAX_UNDELIVERED:
        until = "they are delivered, or carried off with `soup-agent bundle export-reports`"
        reason = f"{MAX_UNDELIVERED} reports are undelivered; no update starts until {until}"
        return Decision(Do.POSTPONE, reason)
    return None


def _check_open_update(situation: Situation, update: Update) -> Decision | None:
    """None if it stands: the source, the action and the recipe are its own, and its plan fits."""
    source, recipe = situation.source, situation.recipe
    if update.progress.cancel:
        return cancel_as_asked(update)
    same_action = source.name == update.source and situation.has_offer(update.offer)
    if not same_action and not source.repeats_offer:
        # Even if the bundle then installs nothing. The server is not told, so it still makes its
        # offer. The next poll judges that afresh; if an update begins, it needs a new consent.
        return Decision(Do.DROP, f"a {source.name} took its place", report=False)
    if not same_action or situation.objection:
        # Withdrawn while this round worked on it: what replaces it is left to the next round.
        return Decision(Do.END if situation.polled_again else Do.DROP, WITHDRAWN)
    if recipe is None:
        return Decision(Do.READ_RECIPE)
    if isinstance(recipe, UpdateError):
        return _end(recipe, Result.REFUSED)
    if recipe.fingerprint != update.plan.recipe.fingerprint:
        return Decision(Do.DROP, WITHDRAWN, report=False)
    if wait := why_undecidable(recipe, situation.system) or situation.unmounted:
        return Decision(Do.WAIT, wait)
    return _check_plan(situation, update.plan, recipe)


def _check_plan(situation: Situation, plan: Plan, recipe: Recipe) -> Decision | None:
    present = {module.id for module in situation.system.modules}
    if not situation.fetched and any(change.module.id not in present for change in plan.changes):
        return None  # it may have missed one scan, and the look after the download waits for it
    if change := why_outdated(plan, recipe, situation.system):
        return Decision(Do.DROP, f"{change}; planned again", report=False)
    if name := found_again(plan, situation.system):
        reason = f"{name} answers again; planned again"
        return Decision(Do.DROP, reason, report=False, keeps_consent=True)
    return None


def _go_on(situation: Situation, update: Update) -> Decision:
    """As far as the operator, the server and the policy allow. A new reason to wait is reported."""
    offer, fetched, policy = situation.offer, situation.fetched, situation.policy
    assert offer  # or the update would not stand
    name = f"recipe {offer.recipe_id}"
    # Whoever brings a bundle has chosen the moment: it needs neither consent nor a window.
    on_site = situation.source.on_site
    lacks_consent = policy.consent != "never" and not (on_site or update.progress.approved)

    if situation.fetch_error and situation.source.plain_folder:
        return Decision(Do.WAIT, f"the upload of {name}{_NOT_UPLOADED}{situation.fetch_error}")
    if situation.fetch_error:
        return _end(situation.fetch_error, Result.FAILED)
    if fetched and offer.download_only:
        return Decision(Do.REPORT_DOWNLOADED, f"{name} is downloaded; the server asks for no more")
    if situation.memory.paused:
        return Decision(Do.WAIT, _PAUSED)
    pause = situation.memory.stream_breaks.pause_left(situation.clock)
    if pause and update.plan.streamed:
        return Decision(Do.WAIT, _BREAKING_OFF, seconds=pause)

    if not fetched:
        if lacks_consent and (policy.consent == "download" or offer.asks_consent):
            return _ask_consent("download")
        if offer.asks_consent and not situation.polled_again:
            return Decision(Do.SEND_CONSENT, f"the server asks for consent to {name}, and gets it")
        if not offer.may_download and not offer.asks_consent:
            return Decision(Do.WAIT, "the server does not allow the download yet")
        if offer.download_only or not update.progress.downloaded:
            return Decision(Do.FETCH, f"{name} may be downloaded")

    if not offer.may_install:
        return Decision(Do.WAIT, "the server does not allow the installation yet")
    if lacks_consent:  # before the window, so that people approve by day what happens at night
        return _ask_consent("installation")
    if hold := hold_on_downtime(situation):
        return Decision(Do.WAIT, hold.reason, seconds=hold.seconds)
    # Files that came in an earlier round are proven again first, since flash may rot.
    return Decision(Do.INSTALL if fetched else Do.FETCH, f"{name} may be installed")


def hold_on_downtime(situation: Situation) -> Hold | None:
    """Why no module may be touched at this moment, whatever the offer says."""
    policy = situation.policy
    if situation.memory.paused:
        return Hold(_PAUSED)
    window = None if situation.source.on_site else policy.closed_window(situation.now)
    if hold := window or situation.carrier_hold:
        return hold
    if condition := policy.unmet_condition(situation.system):
        return Hold(f"no module meets the condition {condition}")
    return None


def _ask_consent(stage: str) -> Decision:
    reason = f"the {stage} needs consent: `soup-agent approve` or `soup-agent reject`"
    return Decision(Do.WAIT, reason, phase=Phase.AWAITING_CONSENT)


def _end(error: UpdateError, verdict: Result) -> Decision:
    return Decision(Do.END, str(error), Failure(error.cause, str(error)), verdict)
