"""What changes during the download is judged before the first side effect."""

import json

import pytest

from agent.domain.errors import Cause
from agent.simulator import Image
from tests.support.device import NEW, OLD, sh
from tests.support.releases import image, offer, reported_versions, statuses

pytestmark = pytest.mark.usefixtures("no_blocking")


def pumps(device, first, later):
    """A bus whose first scan lists other pumps than those after it."""
    device.add("gw")
    table = device.add_command("p1", type="pump")
    device.path("p2").write_text(OLD)
    table |= {"id": None, "discover": sh("cat bus; cp later bus")}
    (device.folder / "bus").write_text(json.dumps(first))
    (device.folder / "later").write_text(json.dumps(later))


async def test_a_module_that_appears_is_planned_in_and_nothing_is_fetched_twice(device, server):
    pumps(device, [{"id": "p1"}], [{"id": "p1"}, {"id": "p2"}])
    await offer(server, Image("attribute.type==pump", b"2.0"))

    await device.check()

    assert (statuses(server), server.artifact_bytes_sent) == (["FINISHED"], 3)
    assert reported_versions(server.final_reports[0]) == {"p1": NEW, "p2": NEW}


async def test_swapped_hardware_gets_no_image(device, server):
    pumps(device, [{"id": "p1", "hw": "A"}], [{"id": "p1", "hw": "B"}])
    await offer(server, Image("attribute.hw==A", b"2.0"))

    assert (await device.check())["code"] == Cause.FIT
    assert (device.trace, statuses(server)) == ([], ["ERROR"])


async def test_a_system_that_never_holds_is_refused(device, server):
    device.add_command("gw", version_command=sh("echo >> looks; echo 1.$(wc -l < looks)"))
    await offer(server, "gw")

    entry = await device.check()

    assert "keeps changing" in entry["messages"][0]
    assert entry["modules"] == []  # as for any refusal, which so has no callbacks
    assert (device.trace, statuses(server)) == ([], ["ERROR"])


async def test_new_content_under_the_same_action_is_installed_instead(device, server):
    device.add_command("gw")
    first = await offer(server, "gw", id="release00001")
    other = await server.publish(NEW, [image("gw", content=b"other")], id="release00002")

    def edit():
        if agent.round.recorder.activity.phase == "downloading":
            first.file = other.file.replace(b"release00002", b"release00001")
            first.signatures["simulator"] = signature
            first.artifacts |= other.artifacts

    signature = server.signer.sign(other.file.replace(b"release00002", b"release00001"))
    async with device.agent() as agent:
        agent.round.recorder.activity.watchers.append(edit)
        await agent.check()

    assert (statuses(server), device.contents()) == (["FINISHED"], {"gw": "other"})


async def test_an_offer_that_replaces_the_downloading_one_is_taken_up_at_once(device, server):
    device.add_command("gw")
    successors = [await server.publish("3.0", [image("gw", "3.0")])]
    await offer(server, "gw")

    async with device.agent() as agent:
        activity = agent.round.recorder.activity
        activity.watchers.append(
            lambda: (
                activity.phase == "downloading" and successors and server.offer(successors.pop())
            )
        )

        assert (await agent.check())["phase"] == "canceled"
        assert agent.round.more_offered


async def test_a_cancel_that_meets_a_new_plan_is_not_lost(device, server, monkeypatch):
    pumps(device, [{"id": "p1"}], [{"id": "p1"}, {"id": "p2"}])
    await offer(server, Image("attribute.type==pump", b"2.0"))

    async with device.agent() as agent:
        note = agent.round.recorder.note

        async def cancel_while_it_is_noted(decision):
            await note(decision)
            if "planned again" in decision.reason:
                await agent.steering.cancel()

        monkeypatch.setattr(agent.round.recorder, "note", cancel_while_it_is_noted)
        await agent.check()

    assert (device.trace, statuses(server)) == ([], ["CANCELED"])
