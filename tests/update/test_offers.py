"""Which offers are taken, which are refused, and how often the server hears of it."""

import asyncio
import json
import os

import pytest

from agent.domain.errors import Cause, TryLaterError, WaitError
from agent.simulator import Image
from tests.support.device import NEW, OLD, sh
from tests.support.releases import image, keep_offering, offer, reported_versions, statuses

pytestmark = pytest.mark.usefixtures("no_blocking")


@pytest.fixture(autouse=True)
def _modules(device):
    device.add_file("gw")
    device.add_command("pump")


async def paused_with_an_open_update(device):
    async with device.agent() as agent:
        await agent.steering.pause()
        with pytest.raises(WaitError):
            await agent.check()
        await agent.steering.resume()


async def test_a_failed_offer_is_not_tried_again_until_the_action_is_new(device, server):
    recipe = await server.publish(NEW, [image("pump")])
    keep_offering(server, recipe)
    fault = device.break_step("install", "pump")
    await device.check()
    fault.unlink()

    assert await device.check() is None
    assert statuses(server) == ["ERROR"]

    fetched = server.artifact_bytes_sent
    server.clear_faults()
    server.offer(recipe)
    assert (await device.check())["phase"] == "succeeded"
    assert server.artifact_bytes_sent == fetched


@pytest.mark.parametrize("how", ["withdrawn", "retry"])
async def test_a_failed_offer_gets_a_new_chance(device, server, how):
    recipe = await server.publish(NEW, [image("pump")])
    same = json.dumps({"recipeId": recipe.id}).encode()
    server.inject("update_reports", status=204, times=None)
    server.inject("system_reports", status=200, body=same, times=3)
    fault = device.break_step("install", "pump")
    await device.check()
    fault.unlink()

    if how == "retry":
        assert (await device.cli("retry")).code == 0
    else:
        server.withdraw()
        assert await device.check() is None
    server.inject("system_reports", status=200, body=same, times=None)

    assert (await device.check())["phase"] == "succeeded"


async def test_a_refusal_is_reported_once_and_judged_again_at_each_poll(device, server):
    keep_offering(server, await server.publish(NEW, [image("pump")]))
    install, device.modules["pump"]["install"] = device.modules["pump"]["install"], ["./flasher"]

    assert "./flasher is missing" in (await device.check())["messages"][0]
    assert await device.check() is None
    assert (statuses(server), server.artifact_bytes_sent) == (["ERROR"], 0)

    device.modules["pump"]["install"] = install
    server.inject("update_reports", status=204, times=None)
    assert (await device.check())["phase"] == "succeeded"


async def test_a_finished_offer_that_stays_costs_one_request_and_no_write(device, server):
    keep_offering(server, await server.publish(NEW, [image("pump")]))
    async with device.agent() as agent:
        await agent.check()
        requests = len(server.requests)
        stamps = {
            path: path.stat().st_mtime_ns for path in (device.state, *device.state.rglob("*"))
        }

        assert await agent.check() is None

        assert len(server.requests) == requests + 1
        assert {path: path.stat().st_mtime_ns for path in stamps} == stamps


async def test_a_module_added_later_gets_the_standing_offer(device, server):
    keep_offering(server, await server.publish(NEW, [Image("attribute.type==pump", b"2.0")]))
    await device.check()
    server.inject("update_reports", status=204, times=None)
    device.add_command("pump2", type="pump")

    assert [module["id"] for module in (await device.check())["modules"]] == ["pump2"]


async def test_a_new_action_with_nothing_to_do_gets_one_finished(device, server):
    keep_offering(server, await server.publish(OLD, [image("pump", OLD)]))

    await device.check()
    await device.check()

    assert statuses(server) == ["FINISHED"]
    assert reported_versions(server.final_reports[0]) == {"pump": OLD}
    assert (device.trace, server.artifact_bytes_sent) == ([], 0)


async def test_a_downgrade_needs_permission(device, server):
    recipe = await offer(server, "pump", version="0.9")
    assert (await device.check())["code"] == Cause.DOWNGRADE

    device.settings["policy"] = {"allow_downgrade": True}
    server.offer(recipe)
    await device.check()
    assert device.contents()["pump"] == "0.9"


async def test_two_modules_with_one_path_are_refused(device, server):
    device.add("twin", handler="file", path="gw.bin")
    await offer(server, "gw", "twin")

    assert "would both replace" in (await device.check())["messages"][0]


async def test_a_revoked_recipe_is_left_alone(device, server):
    await offer(server, "pump", state="REVOKED")

    assert await device.check() is None
    assert server.update_reports == []


async def test_one_file_for_fifty_modules_is_fetched_once(device, server):
    for number in range(50):
        device.add_file(f"meter{number}", type="meter")
    await offer(server, Image("attribute.type==meter", b"2.0"))

    await device.check()

    assert server.artifact_bytes_sent == 3
    assert list(device.contents().values()).count(NEW) == 50
    assert {device.path(f"meter{n}").stat().st_nlink for n in range(50)} == {1}


@pytest.mark.parametrize("how", ["withdrawn", "revoked"])
async def test_an_offer_that_goes_during_the_download_cancels_the_update(device, server, how):
    device.settings["server"]["poll_interval"] = "50ms"
    recipe = await offer(server, image("pump", content=bytes(100_000)))
    server.inject("cdn", stall_after=1000, times=None)
    checking = asyncio.create_task(device.check())
    await server.until(lambda: server.requests_to("cdn"))

    if how == "withdrawn":
        server.withdraw()
    else:
        recipe.state = "REVOKED"

    assert (await checking)["phase"] == "canceled"
    assert (statuses(server), device.trace) == (["CANCELED"], [])


async def test_an_artifact_that_is_gone_for_good_gives_one_error(device, server):
    await offer(server, "pump")
    server.inject("artifact", status=404, times=None)

    assert (await device.check())["code"] == Cause.DOWNLOAD
    assert len(server.requests_to("artifact")) == 3
    assert statuses(server) == ["ERROR"]


async def test_an_outage_in_the_download_is_no_failure_and_resumes_after_a_restart(device, server):
    content = os.urandom(300_000)
    await offer(server, image("gw", content=content))
    server.inject("cdn", drop_after=200_000)
    server.inject("artifact", status=503, skip=1, times=None)
    with pytest.raises(TryLaterError):
        await device.check()

    server.clear_faults()
    await device.check()

    assert statuses(server) == ["FINISHED"]
    assert device.path("gw").read_bytes() == content
    assert server.artifact_bytes_sent == len(content)


async def test_a_cached_file_that_has_rotted_is_never_installed(device, server):
    recipe = await offer(server, "pump")
    fault = device.break_step("install", "pump")
    await device.check()
    fault.unlink()
    (cached,) = device.state.glob("cache/*")
    status = cached.stat()
    cached.write_text("rot")
    os.utime(cached, ns=(status.st_atime_ns, status.st_mtime_ns))

    server.offer(recipe)
    await device.check()

    assert device.contents()["pump"] == NEW


async def test_a_module_that_changed_during_a_wait_is_planned_again(device, server):
    device.modules["pump"]["version_command"] = sh("cat pump.bin")
    await offer(server, "pump")
    await paused_with_an_open_update(device)
    device.path("pump").write_text("1.5")

    entry = await device.check()

    assert entry["modules"][0]["from"] == "1.5"
    assert statuses(server) == ["FINISHED"]


async def test_another_offer_replaces_one_that_waits(device, server):
    await offer(server, "pump")
    await paused_with_an_open_update(device)
    await offer(server, "pump", version="3.0")

    await device.check()

    assert statuses(server) == ["CANCELED", "FINISHED"]
    assert device.contents()["pump"] == "3.0"


async def test_a_version_that_the_target_query_accepted_is_not_installed_again(device, server):
    device.add("meter")
    device.modules["pump"] |= {"reboot": True, "version_command": ["cat", "pump.bin"]}
    build = image("pump", content=b"2.0-b7", target="attribute.version==2.0*")
    keep_offering(server, await server.publish(NEW, [build]))
    with pytest.raises(WaitError, match="reboot"):
        await device.check()

    assert (await device.check())["phase"] == "succeeded"
    assert await device.check() is None
    assert device.trace.count("install pump") == 1


async def test_a_module_added_during_a_wait_is_not_left_behind(device, server):
    await offer(server, Image("attribute.type==pump", b"2.0"))
    await paused_with_an_open_update(device)
    device.add_command("pump2", type="pump")

    await device.check()

    assert statuses(server) == ["FINISHED"]
    assert reported_versions(server.final_reports[0]) == {"pump": NEW, "pump2": NEW}


async def test_hardware_that_was_swapped_during_a_wait_gets_no_image(device, server):
    device.modules["pump"]["attributes"] = {"hw": "B"}
    await offer(server, Image("attribute.hw==B", b"2.0"))
    await paused_with_an_open_update(device)
    device.modules["pump"]["attributes"] = {"hw": "C"}

    assert (await device.check())["code"] == Cause.FIT
    assert device.trace == []


async def test_a_signature_that_goes_during_a_wait_is_reported_once(device, server):
    keep_offering(server, await server.publish(NEW, [image("pump")]))
    await paused_with_an_open_update(device)
    server.inject("recipe_signatures", status=200, body=b"{}", times=None)

    assert (await device.check())["code"] == Cause.SIGNATURE
    assert await device.check() is None


async def test_a_probe_that_fails_during_a_wait_leaves_the_update_open(device, server):
    device.modules["pump"]["version_command"] = sh("test ! -e silent && cat pump.bin")
    await offer(server, "pump")
    async with device.agent() as agent:
        await agent.steering.pause()
        for _ in range(2):
            with pytest.raises(WaitError):
                await agent.check()
            (device.folder / "silent").touch()

    assert (await device.cli("history", "--json")).json == []


@pytest.mark.parametrize("spoil", ["echo rot > $file", "rm $file"])
async def test_a_file_that_is_spoilt_after_its_download_is_never_installed(device, server, spoil):
    device.modules["pump"]["install"] = sh(f"for file in state/cache/*; do {spoil}; done")
    await offer(server, image("pump", order=1), image("gw", content=b"its own", order=2))

    entry = await device.check()

    assert (entry["phase"], device.contents()) == ("failed", {"gw": OLD, "pump": OLD})
    assert "cache" in entry["messages"][0]


async def test_a_spoilt_file_is_found_before_any_module_is_changed(device, server):
    device.modules["pump"] |= {"backup": sh("rm state/cache/*"), "irreversible": True}
    del device.modules["pump"]["rollback"]
    await offer(server, image("pump", order=1), image("gw", content=b"its own", order=2))

    entry = await device.check()

    assert (entry["phase"], device.contents()) == ("failed", {"gw": OLD, "pump": OLD})


@pytest.mark.parametrize("key", ["restart", "health"])
async def test_a_file_modules_commands_find_its_artifact_alone_and_by_name(device, server, key):
    device.modules["gw"][key] = sh('ls "$SOUP_ARTIFACT_DIR" > seen')
    await offer(server, image("gw", filename="app.conf"), image("pump", content=b"another"))

    assert (await device.check())["phase"] == "succeeded"

    assert (device.folder / "seen").read_text() == "app.conf\n"
