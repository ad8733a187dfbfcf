"""Consent, windows, conditions and holds. Each `device.check` is a freshly started agent."""

import json
import time
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import pytest

from agent.config.callbacks import MAX_HOLD
from agent.domain.errors import AgentError, WaitError
from agent.update.interrupts import Interrupts
from tests.support.bundles import pack, release_folder
from tests.support.device import NEW, OLD
from tests.support.releases import image, offer, statuses


@pytest.fixture
def policy(device):
    device.add_file("gw")
    return device.settings.setdefault("policy", {})


@pytest.fixture
def clock(monkeypatch):
    """The agent's wall clock and the clock of holds; timers keep the real one."""
    clock = SimpleNamespace(now="2026-06-01T12:00Z", uptime=0)
    clock.time = lambda: datetime.fromisoformat(clock.now).timestamp()
    clock.monotonic = lambda: clock.uptime
    monkeypatch.setattr("agent.host.clock.time", clock)
    monkeypatch.setattr("agent.update.interrupts.time", clock)
    return clock


async def waits(device, reason):
    with pytest.raises(WaitError, match=reason) as raised:
        await device.check()
    assert device.contents() == {"gw": OLD}
    return raised.value


async def installs(device):
    assert (await device.check())["phase"] == "succeeded"
    assert device.contents() == {"gw": NEW}


async def steer(device, action, *arguments):
    async with device.agent() as agent:
        return await getattr(agent.steering, action)(*arguments)


@pytest.mark.parametrize(("consent", "fetched"), [("download", 0), ("install", len(NEW))])
async def test_consent_holds_its_step_and_one_approval_covers_the_rest(
    device, server, policy, consent, fetched
):
    policy["consent"] = consent
    await offer(server, "gw")
    await waits(device, "needs consent")
    await waits(device, "needs consent")
    assert server.artifact_bytes_sent == fetched

    await steer(device, "approve")

    await installs(device)
    assert (statuses(server), server.artifact_bytes_sent) == (["FINISHED"], len(NEW))


async def test_consent_does_not_pass_to_other_content_under_the_same_id(device, server, policy):
    policy["consent"] = "install"
    first = await offer(server, "gw", id="release00001")
    await waits(device, "needs consent")
    await steer(device, "approve")
    other = await server.publish(NEW, [image("gw", content=b"other")], id="release00002")
    first.file = other.file.replace(b"release00002", b"release00001")
    first.artifacts = other.artifacts
    first.signatures["simulator"] = server.signer.sign(first.file)

    await waits(device, "needs consent")


async def test_nothing_is_approved_before_an_offer_or_under_another_name(device, server, policy):
    policy["consent"] = "download"
    with pytest.raises(AgentError, match="no update waits"):
        await steer(device, "approve")
    recipe = await offer(server, "gw")
    await waits(device, "needs consent")
    async with device.agent() as agent:
        fingerprint = (await agent.round.recorder.current()).plan.recipe.fingerprint

    for action in ("approve", "reject", "cancel"):
        for wrong in ("", "other", fingerprint[:7]):
            with pytest.raises(AgentError, match="the open update is"):
                await steer(device, action, wrong)
    await waits(device, "needs consent")

    await steer(device, "approve", recipe.id)
    await steer(device, "approve", fingerprint[:8])
    await installs(device)


async def test_an_approval_ahead_of_its_step_counts(device, server, policy):
    policy["consent"] = "install"
    await offer(server, "gw")
    await steer(device, "pause")
    await waits(device, "paused")
    await steer(device, "approve")
    await waits(device, "paused")
    assert server.artifact_bytes_sent == 0

    await steer(device, "resume")

    await installs(device)


async def test_a_rejected_offer_is_reported_and_not_taken_again(device, server, policy):
    policy["consent"] = "download"
    await offer(server, "gw")
    await waits(device, "needs consent")
    await steer(device, "reject")
    with pytest.raises(AgentError, match="too late"):
        await steer(device, "approve")
    server.inject("update_reports", status=200, times=None)  # so that the offer stays

    entry = await device.check()

    assert (entry["phase"], entry["messages"][-1]) == ("canceled", "the operator refused consent")
    assert await device.check() is None
    await steer(device, "retry")
    await waits(device, "needs consent")


@pytest.mark.parametrize("consent", ["never", "install"])
async def test_a_server_that_asks_for_consent_hears_of_it_before_the_download(
    device, server, policy, consent
):
    policy["consent"] = consent
    await offer(server, "gw")
    answers = []
    async with device.agent() as agent:
        poll = agent.server.poll

        async def asking(system):
            found = await poll(system)
            unanswered = {"asks_consent": True, "may_download": False, "may_install": False}
            return found if answers else replace(found, **unanswered)

        async def answer(_, *, approved):
            answers.append((approved, server.artifact_bytes_sent))

        agent.server.poll, agent.server.answer = asking, answer
        if consent != "never":
            with pytest.raises(WaitError, match="the download needs consent"):
                await agent.check()
            assert not answers
            await agent.steering.approve()

        assert (await agent.check())["phase"] == "succeeded"
    assert answers == [(True, 0)]


async def test_a_window_holds_the_installation_but_not_the_download(device, server, policy, clock):
    policy |= {"windows": ["Mon 22:00-02:00"], "timezone": "Asia/Kolkata"}
    await offer(server, "gw")

    wait = await waits(device, "opens Mon 2026-06-01 22:00 IST")

    assert (wait.seconds, server.artifact_bytes_sent) == (4.5 * 3600, len(NEW))
    clock.now = "2026-06-02T02:00+05:30"
    await waits(device, "opens Mon 2026-06-08")
    clock.now = "1970-01-05T23:00+05:30"
    await waits(device, "the clock is not set")
    clock.now = "2026-06-09T01:59+05:30"
    await installs(device)


async def test_an_offer_withdrawn_during_a_long_wait_is_not_installed(
    device, server, policy, clock
):
    policy |= {"consent": "install", "windows": ["Sat"], "timezone": "UTC"}
    await offer(server, "gw")
    await waits(device, "needs consent")
    await steer(device, "approve")
    await waits(device, "window")
    clock.now = "2026-06-06T01:00Z"

    server.outage = True
    with pytest.raises(AgentError) as unconfirmed:
        await device.check()
    assert unconfirmed.value.exit_code == 75
    server.outage = False
    server.withdraw()

    assert (await device.check())["phase"] == "canceled"
    assert (device.contents(), statuses(server)) == ({"gw": OLD}, ["CANCELED"])


async def test_conditions_are_judged_on_what_the_modules_say_after_the_download(
    device, server, policy
):
    def charge(percent):
        listing = [{"id": "ups", "version": "1", "charge": percent}]
        (device.folder / "ups.json").write_text(json.dumps(listing))

    # The battery runs down just after it has first been asked.
    script = "cat ups.json; test -e asked || { touch asked; sed -i s/90/20/ ups.json; }"
    device.modules["ups"] = {"type": "ups", "discover": ["sh", "-c", script]}
    policy["conditions"] = [
        "exists(thingId)",
        'and(eq(attributes/type,"ups"),ge(attributes/charge,50))',
    ]
    charge(90)
    await offer(server, "gw")

    await waits(device, r"no module meets the condition and\(")

    charge(50)
    await installs(device)


async def test_a_bundle_needs_no_consent_or_window_but_meets_the_conditions(
    device, server, policy, clock, tmp_path
):
    policy |= {"consent": "download", "windows": ["Sat"], "conditions": ["exists(attributes/ups)"]}
    await offer(server, "gw")
    await waits(device, "needs consent")
    bundle = pack(release_folder(tmp_path / "release", {"gw": NEW.encode()}), server.signer)

    async with device.agent() as agent:
        with pytest.raises(WaitError, match="condition"):
            await agent.install_bundle(bundle)
    device.modules["gw"]["attributes"] = {"ups": True}
    async with device.agent() as agent:
        assert (await agent.install_bundle(bundle))["phase"] == "succeeded"


@pytest.mark.parametrize("end", ["released", "run out", "renewed for ever"])
async def test_a_requested_hold_always_ends(device, server, policy, clock, end):
    await offer(server, "gw")
    rules = Interrupts()  # they outlast a reload, which replaces the agent
    async with device.agent(rules):
        rules.hold_installs("the modem is busy", 600)
    async with device.agent(rules) as agent:
        with pytest.raises(WaitError, match="the modem is busy") as wait:
            await agent.check()
        assert wait.value.seconds == 600

        if end == "released":
            rules.release_installs()
        elif end == "run out":
            clock.uptime = 600
        else:
            while clock.uptime < MAX_HOLD:
                clock.uptime += 500
                rules.hold_installs("the modem is busy", 600)

        assert (await agent.check())["phase"] == "succeeded"


async def test_the_bandwidth_limit_paces_every_byte_of_all_downloads(
    device, server, policy, monkeypatch
):
    now = [time.monotonic()]

    async def sleep(seconds):
        now[0] += max(seconds, 0)

    monkeypatch.setattr("agent.artifacts.bandwidth.monotonic", lambda: now[0])
    monkeypatch.setattr("agent.artifacts.bandwidth.sleep", sleep)
    policy["bandwidth_limit"] = "100kB"
    device.add_file("pump")
    await offer(server, image("gw", content=b"g" * 600_000), image("pump", content=b"p" * 400_000))
    start = now[0]

    assert (await device.check())["phase"] == "succeeded"

    assert now[0] - start == pytest.approx(10, rel=0.05)
