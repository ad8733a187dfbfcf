"""What changes during the download is judged before the first side effect."""

import json

import pytest

from agent.domain.errors import Cause, TryLaterError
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


async def test_a_system_that_never_holds_still_ends_the_round(device, server):
    device.add_command("gw", version_command=sh("echo >> looks; echo 1.$(wc -l < looks)"))
    await offer(server, "gw")

    with pytest.raises(TryLaterError, match="keeps changing"):
        await device.check()

    assert (device.trace, statuses(server)) == ([], [])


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
