"""Each row is a situation, and what the agent does in it."""

from dataclasses import replace

import pytest

from agent.domain.backend import Offer, Source
from agent.domain.decide import MAX_UNDELIVERED, Do, Situation, decide, decide_before_poll, is_news
from agent.domain.errors import Cause, UpdateError, WaitError
from agent.domain.handler import Traits
from agent.domain.memory import Memory, Result, Verdict
from agent.domain.plan import Change, Plan
from agent.domain.policy import Hold, Policy
from agent.domain.recipe import Image, Recipe
from agent.domain.system import Fault, Module, ModuleSettings, System
from agent.domain.update import Phase, Progress, Update
from agent.domain.windows import parse_window

# No real source has these names: the rules may go only by what a source says of itself.
SERVER = Source("tower")
STICK = Source("stick", repeats_offer=False, awaits_reports=False, on_site=True)

OFFER = Offer("r1", "a1")
GATEWAY = Module("gw", "gateway", "1.0")
PUMP = Module("pump", "pump", "1.0", {"hw": "A"}, ModuleSettings(handler="file"), probed=True)
IMAGE = Image("pump", "2.0", (), "attribute.hw==A")
RECIPE = Recipe("r1", "Spring", "2.0", "print-1", (IMAGE,))
EDITED = replace(RECIPE, fingerprint="print-2")
PLAN = Plan(RECIPE, GATEWAY, (Change(PUMP, IMAGE, Traits()),))
EMPTY = Plan(RECIPE, GATEWAY)
FORGED = UpdateError(Cause.SIGNATURE, "the signature is wrong")
MISFIT = UpdateError(Cause.FIT, "no pump")
ROTTEN = UpdateError(Cause.INTEGRITY, "wrong hash")
MONDAY_NOON = 1_780_315_200
ASKS = replace(OFFER, asks_consent=True, may_download=False, may_install=False)
ONLY_DOWNLOAD = replace(OFFER, download_only=True, may_install=False)
AT_DOWNLOAD, AT_INSTALL = Policy("download"), Policy("install")
SATURDAYS = Policy(windows=(parse_window("Sat"),))


def system(*others, **pump):
    return System("gw", (GATEWAY, replace(PUMP, **pump), *others))


def offered(**facts):
    usual = {"source": SERVER, "system": system(), "offer": OFFER, "recipe": RECIPE, "plan": PLAN}
    return Situation(**usual | {"now": MONDAY_NOON} | facts)


def after(result, cause=Cause.NONE, repeats=1, **facts):
    verdict = Verdict(
        OFFER, RECIPE.fingerprint, result, cause, repeats, {"gw": "1.0", "pump": "1.0"}
    )
    return offered(memory=Memory(verdict), **facts)


def update(source=SERVER, **progress):
    return Update("u", source.name, OFFER, PLAN, "", progress=Progress(**progress))


def opened(source=SERVER, *, approved=False, downloaded=False, cancel=False, **facts):
    downloaded = downloaded or facts.get("fetched", False)
    own = update(source, approved=approved, downloaded=downloaded, cancel=cancel)
    return offered(source=source, update=own, **facts)


FAILED, REFUSED, SUCCEEDED = Result.FAILED, Result.REFUSED, Result.SUCCEEDED
VALVE = replace(PUMP, id="valve")
MODEM = Module("modem", "modem", "unknown")


def doubting(*module_ids, **facts):
    return offered(memory=Memory(blocked="a mess", doubtful=module_ids), **facts)


def installed(times, **facts):
    return offered(memory=Memory(installs={"pump": (RECIPE.fingerprint, times)}), **facts)


def hiding(kind):
    return replace(system(), faults=(Fault("the bus is down", Module("", kind, "")),))


PAUSED = Memory(paused=True)

# fmt: off
TABLE = {
    "no offer": (offered(offer=None, objection="none today"), Do.NOTHING, "none today"),
    "an unread recipe": (offered(recipe=None, plan=None), Do.READ_RECIPE, ""),
    "a candidate": (offered(recipe=None, objection="a candidate"), Do.NOTHING, "a candidate"),
    "a read recipe": (offered(plan=None), Do.MAKE_PLAN, ""),
    "a plan": (offered(), Do.BEGIN, "updates 1 module"),
    "an empty plan": (offered(plan=EMPTY), Do.REPORT_INSTALLED, "already installed"),
    "an empty plan, unheard": (offered(plan=EMPTY, source=STICK), Do.NOTHING, "already installed"),
    "a forged recipe": (offered(recipe=FORGED, plan=None), Do.REFUSE, "signature"),
    "a misfit": (offered(plan=MISFIT), Do.REFUSE, "no pump"),
    "blocked": (doubting("gw", "pump"), Do.REFUSE, "blocked: a mess"),
    "blocked, and mended by it": (doubting("pump"), Do.BEGIN, "fits"),
    "blocked by a module that is gone": (doubting("valve"), Do.BEGIN, "fits"),
    "fallen back twice": (installed(2), Do.BEGIN, "fits"),
    "fallen back thrice": (installed(3), Do.REFUSE, "keeps falling back"),
    "and now on a stick": (installed(3, source=STICK), Do.BEGIN, "fits"),
    "unlisted modules": (offered(system=hiding("valve")), Do.POSTPONE, "the bus is down"),
    "no partition": (offered(plan=WaitError("not mounted")), Do.POSTPONE, "not mounted"),
    "a full outbox": (offered(undelivered=MAX_UNDELIVERED), Do.POSTPONE, "undelivered"),
    "a misfit, and that": (offered(plan=MISFIT, undelivered=MAX_UNDELIVERED), Do.POSTPONE, "undel"),
    "the third plan": (offered(plans_made=3), Do.BEGIN, "fits"),
    "the fourth plan": (offered(plans_made=4), Do.REFUSE, "keeps changing"),

    "succeeded": (after(SUCCEEDED, recipe=None), Do.NOTHING, "already installed"),
    "then silent": (after(SUCCEEDED, system=system(version="unknown")), Do.NOTHING, "installed"),
    "then changed": (after(SUCCEEDED, system=system(version="0"), plan=None), Do.MAKE_PLAN, ""),
    "accepted as is": (after(SUCCEEDED, system=system(VALVE)), Do.NOTE_VERSIONS, "installed"),
    "and edited": (after(SUCCEEDED, system=system(VALVE), recipe=EDITED), Do.BEGIN, "fits"),
    "downloaded": (after(Result.DOWNLOADED, offer=ONLY_DOWNLOAD), Do.NOTHING, "downloaded"),
    "then wanted": (after(Result.DOWNLOADED), Do.BEGIN, "fits"),
    "failed": (after(FAILED, Cause.HEALTH), Do.NOTHING, "failed here, and is held until `soup"),
    "canceled": (after(FAILED, Cause.CANCELED), Do.NOTHING, "was canceled here"),
    "failed, new action": (after(FAILED, offer=Offer("r1", "a2")), Do.BEGIN, "fits"),
    "failed, new content": (after(FAILED, recipe=EDITED), Do.BEGIN, "fits"),
    "failed, now on a stick": (after(FAILED, source=STICK), Do.BEGIN, "fits"),
    "a full disk twice": (after(FAILED, Cause.SPACE, 2), Do.BEGIN, "fits"),
    "a full disk thrice": (after(FAILED, Cause.SPACE, 3), Do.NOTHING, "held"),
    "refused as before": (after(REFUSED, Cause.FIT, plan=MISFIT), Do.NOTHING, "no pump"),
    "refused otherwise": (after(REFUSED, Cause.FIT, recipe=FORGED), Do.REFUSE, "signature"),
    "refused, edited": (after(REFUSED, Cause.FIT, recipe=EDITED, plan=MISFIT), Do.REFUSE, "pump"),
    "refused, mended": (after(REFUSED, Cause.FIT), Do.BEGIN, "fits"),

    "open": (opened(), Do.FETCH, "may be downloaded"),
    "open, unread": (opened(recipe=None), Do.READ_RECIPE, ""),
    "open, canceled": (opened(cancel=True, offer=None), Do.END, "by the operator"),
    "server canceled": (offered(update=update(cancel=True, withdrawn=True)), Do.END, "withdrew"),
    "withdrawn": (opened(offer=None), Do.DROP, "withdrew"),
    "revoked": (opened(recipe=None, objection="revoked"), Do.DROP, "withdrew"),
    "replaced": (opened(offer=Offer("r2", "a2")), Do.DROP, "replaced"),
    "withdrawn meanwhile": (opened(offer=None, polled_again=True), Do.END, "withdrew"),
    "a stick arrives": (offered(source=STICK, update=update()), Do.DROP, "a stick took its place"),
    "its signature goes": (opened(recipe=FORGED), Do.END, "signature"),
    "hardware swapped": (opened(system=system(attributes={})), Do.DROP, "system changed"),
    "beside an unknown": (opened(system=system(MODEM, attributes={})), Do.DROP, "system changed"),
    "a module added": (opened(system=system(VALVE)), Do.DROP, "system changed"),
    "another version": (opened(system=system(version="1.5")), Do.DROP, "pump changed"),
    "a silent probe": (opened(system=system(version="unknown", probed=False)), Do.FETCH, "may"),
    "swapped in the download": (opened(fetched=True, system=system(attributes={})), Do.DROP, "sys"),

    "paused": (opened(memory=PAUSED), Do.WAIT, "paused"),
    "paused, on site": (opened(STICK, memory=PAUSED), Do.WAIT, "paused"),
    "no consent": (opened(policy=AT_DOWNLOAD), Do.WAIT, "the download needs consent"),
    "consent": (opened(policy=AT_DOWNLOAD, approved=True), Do.FETCH, "may"),
    "consent later": (opened(policy=AT_INSTALL), Do.FETCH, "may"),
    "consent now": (opened(policy=AT_INSTALL, downloaded=True), Do.WAIT, "installation needs"),
    "on site": (opened(STICK, policy=AT_DOWNLOAD, fetched=True), Do.INSTALL, "may be installed"),
    "asked": (opened(offer=ASKS), Do.SEND_CONSENT, "asks for consent"),
    "asked, no consent": (opened(offer=ASKS, policy=AT_INSTALL), Do.WAIT, "download needs"),
    "asked and answered": (opened(offer=ASKS, polled_again=True), Do.FETCH, "may"),
    "no download yet": (opened(offer=replace(OFFER, may_download=False)), Do.WAIT, "download"),
    "not yet": (opened(offer=replace(OFFER, may_install=False), fetched=True), Do.WAIT, "ins"),
    "a bad download": (opened(fetch_error=ROTTEN), Do.END, "wrong hash"),
    "only a download": (opened(offer=ONLY_DOWNLOAD, fetched=True), Do.REPORT_DOWNLOADED, "no more"),
    "a closed window": (opened(policy=SATURDAYS, fetched=True), Do.WAIT, "opens Sat"),
    "no clock": (opened(policy=SATURDAYS, fetched=True, now=None), Do.WAIT, "clock is not set"),
    "no window on site": (opened(STICK, policy=SATURDAYS, fetched=True), Do.INSTALL, "may"),
    "a carrier": (opened(STICK, carrier_hold=Hold("modem"), fetched=True), Do.WAIT, "modem"),
    "a condition": (opened(policy=Policy(conditions=("exists(x)",)), fetched=True), Do.WAIT, "(x)"),
    "fetched earlier": (opened(downloaded=True), Do.FETCH, "may be installed"),
    "fetched now": (opened(fetched=True), Do.INSTALL, "may be installed"),
}

# Whether the server hears of it, and the verdict that stays.
ENDINGS = {
    "a forged recipe": (True, REFUSED),
    "open, canceled": (True, FAILED),
    "withdrawn": (True, None),
    "withdrawn meanwhile": (True, None),
    "a stick arrives": (False, None),
    "its signature goes": (True, REFUSED),
    "hardware swapped": (False, None),
    "a bad download": (True, FAILED),
}
# fmt: on


@pytest.mark.parametrize("row", TABLE)
def test_decision(row):
    situation, expected, words = TABLE[row]

    decision = decide(situation)

    assert decision.do is expected
    assert words in decision.reason
    assert bool(decision.reason) == bool(words)


def test_the_table_has_every_decision():
    assert {expected for _, expected, _ in TABLE.values()} == set(Do)


@pytest.mark.parametrize("row", ENDINGS)
def test_what_an_ending_leaves_behind(row):
    decision = decide(TABLE[row][0])

    assert (decision.report, decision.verdict) == ENDINGS[row]


def test_new_content_under_the_same_action_does_not_close_that_action():
    decision = decide(opened(recipe=EDITED))

    assert (decision.do, decision.report) == (Do.DROP, False)


def test_a_wait_for_consent_has_a_phase_of_its_own():
    assert decide(opened(policy=AT_DOWNLOAD)).phase is Phase.AWAITING_CONSENT
    assert decide(opened(memory=PAUSED)).phase is Phase.WAITING


def test_before_a_poll_only_an_update_that_can_go_on_stays_open():
    assert decide_before_poll(update(), SERVER, "gw") is None
    assert decide_before_poll(update(cancel=True), SERVER, "gw").do is Do.END
    assert decide_before_poll(update(STICK), STICK, "gw").do is Do.DROP
    assert decide_before_poll(update(), SERVER, "clone").do is Do.DROP


@pytest.mark.parametrize(
    ("reason", "earlier", "news"),
    [
        ("recipe r1 is refused: pid 7 failed", "recipe r1 is refused: pid 12 failed", False),
        ("recipe r1 is refused: no flasher", "recipe r1 is refused: no dpkg", True),
        ("recipe r1 is refused: no dpkg", "recipe r2 is refused: no dpkg", True),
        ("the window opens at 02:00", "the window opens at 03:00", True),
        ("no offer", None, True),
    ],
)
def test_what_counts_as_a_new_reason(reason, earlier, news):
    assert is_news(reason, earlier) is news
