"""No local fault cuts the gateway off from its server, and no update does."""

import asyncio
import json
from contextlib import nullcontext

import pytest

from agent.domain.errors import Cause, TryLaterError, WaitError
from agent.simulator import Image
from agent.store.database import UnwritableStateError
from tests.support.bus import Pump
from tests.support.device import NEW, OLD, eventually, sh
from tests.support.releases import image, offer, reported_versions, statuses


@pytest.fixture(autouse=True)
def _gateway(device):
    device.add_file("gw")


def add_valves(device, discover):
    device.add_command("valves", id=None, type="valve", discover=discover)


async def until_reboot(device):
    with pytest.raises(WaitError, match="reboot"):
        await device.check()


async def test_an_update_that_needs_no_unlisted_module_goes_in(device, server):
    add_valves(device, ["false"])
    await offer(server, "gw")

    assert (await device.check())["phase"] == "succeeded"
    assert "valve" in (await device.cli("status", "--json")).json["faults"][0]


@pytest.mark.parametrize("guard", [False, True])
async def test_modules_that_cannot_be_listed_do_not_count_as_absent(device, server, guard):
    add_valves(device, ["cat", "bus"])
    query = "attribute.type==valve"
    if guard:
        await offer(server, "gw", no_image={query: "count==0"})
    else:
        await offer(server, "gw", Image(query, b"2.0", count="count=lt=3"))

    for _ in range(2):  # each is a new agent, as under the timer
        with pytest.raises(WaitError, match="cannot be listed"):
            await device.check()
    assert (statuses(server), device.contents()["gw"]) == ([], OLD)
    assert len(server.update_reports) == 1

    (device.folder / "bus").write_text("[]")
    assert (await device.check())["phase"] == "succeeded"


@pytest.mark.parametrize("resident", [False, True], ids=["timer", "daemon"])
async def test_an_offer_that_is_withdrawn_and_made_anew_hears_why_it_waits(
    device, server, resident
):
    """Without action ids, nothing tells the two offers apart."""
    add_valves(device, ["false"])
    recipe = await server.publish(NEW, [Image("attribute.type==valve", b"2.0")])
    server.withdraw()
    async with device.agent() if resident else nullcontext(device) as agent:
        for told in (1, 2):
            body = json.dumps({"recipeId": recipe.id}).encode()
            server.inject("system_reports", status=200, body=body, times=2)
            for _ in range(2):
                with pytest.raises(WaitError, match="cannot be listed"):
                    await agent.check()
            assert len(server.update_reports) == told
            await agent.check()


async def test_a_bad_entry_concerns_only_its_module(device, server):
    listing = [{"id": "v1", "version": OLD}, {"id": "v2", "version": ""}, {"version": OLD}, 7]
    add_valves(device, ["echo", json.dumps(listing)])

    await device.check()

    told = server.system_reports[0]["values"]
    assert {m["id"]: m["version"] for m in told if "id" in m}.items() >= {
        ("gw", OLD),
        ("v1", OLD),
        ("v2", "unknown"),
    }
    assert "valve" in told[0]["agentFault"]


async def test_attributes_that_the_server_refuses_are_cut_short(device, server):
    rubbish = {"id": "v1", "serial": "f" * 500, "k" * 200: "1"} | dict.fromkeys(range(200), "1")
    add_valves(device, ["echo", json.dumps([rubbish])])
    await offer(server, "gw")

    assert (await device.check())["phase"] == "succeeded"
    assert reported_versions(server.system_reports[-1]) == {"gw": NEW, "v1": OLD}


async def test_polls_go_on_while_a_reboot_is_awaited(device, server):
    device.settings["reboot"]["command"] = []
    device.add_command("radio", reboot=True)
    await offer(server, "radio")
    await until_reboot(device)
    server.system_reports.clear()

    await until_reboot(device)

    assert reported_versions(server.system_reports[0]) == {"gw": OLD, "radio": "unknown"}


async def test_the_server_hears_why_nothing_can_be_installed(device, server, monkeypatch):
    async def refuse(*_):
        raise UnwritableStateError("the state is read-only")

    await offer(server, "gw")
    async with device.agent() as agent:
        monkeypatch.setattr(device.database, "transact", refuse)
        with pytest.raises(TryLaterError):
            await agent.check()

    assert "read-only" in server.system_reports[-1]["values"][0]["agentFault"]
    assert "read-only" in str(server.update_reports[-1]["messages"])
    assert (statuses(server), device.contents()["gw"]) == ([], OLD)


async def test_an_update_that_breaks_the_configuration_is_rolled_back(device, server):
    (device.folder / "conf.d").mkdir()
    site = device.folder / "conf.d/site.toml"
    site.write_text("")
    device.add("site", handler="file", path=site)
    await offer(server, "gw", image("site", content=b"[policy]\nalow_scripts = true\n"))

    entry = await device.check()

    assert "alow_scripts" in entry["messages"][0]
    assert (entry["code"], site.read_text(), device.contents()["gw"]) == (Cause.HEALTH, "", OLD)


@pytest.mark.parametrize("fault", ["configuration", "secret"])
async def test_an_open_update_is_ended_although_the_agent_could_not_start(device, server, fault):
    device.add_command("radio", reboot=True)
    await offer(server, "gw", "radio")
    await until_reboot(device)
    if fault == "secret":
        device.settings["server"]["ca_file"] = "gone.pem"
    else:
        device.settings["polcy"] = {}

    await device.cli("run", "--once")

    device.settings.pop("polcy", None)
    device.settings["server"].pop("ca_file", None)
    assert (await device.cli("history", "--json")).json[0]["phase"] == "succeeded"


async def test_a_clone_drops_the_originals_waiting_update_in_silence(device, server):
    device.settings["policy"] = {"consent": "install"}
    await offer(server, "gw")
    with pytest.raises(WaitError, match="consent"):
        await device.check()
    server.withdraw()
    server.update_reports.clear()
    device.settings["gateway_id"] = device.modules["gw"]["id"] = "clone"

    await device.check()

    assert server.update_reports == []
    assert (await device.cli("status", "--json")).json["update"] is None


@pytest.mark.parametrize(("comes_back", "held"), [(False, OLD), (True, NEW)])
async def test_the_commit_waits_until_the_server_is_reached_again(device, server, comes_back, held):
    device.settings["policy"] = {"confirm_online": "60s" if comes_back else "300ms"}
    pump = Pump(device)
    pump.then("install", "touch installed; until test -e cut; do sleep 0.02; done")
    pump.table["health"] = sh("touch healthy")
    await offer(server, "gw", "pump")

    checking = asyncio.create_task(device.check())
    await eventually((device.folder / "installed").exists)
    server.inject("system_reports", status=503, times=4 if comes_back else None)
    (device.folder / "cut").touch()
    await asyncio.wait([checking])

    assert device.contents() == {"gw": held, "pump": held}
    assert (checking.exception() is None) == comes_back
    assert ("confirm_online" in str(server.final_reports[0]["messages"])) != comes_back
