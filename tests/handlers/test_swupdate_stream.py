"""`stream = true` through the real swupdate."""

import asyncio
import json
import random
import shutil
import signal
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from agent.artifacts.stream import outage
from agent.domain.errors import Cause, ConfigError, NoSpaceError, WaitError
from agent.domain.steps import ARM, forward_steps
from agent.domain.stream import Breaks
from agent.host.tasks import in_background
from agent.simulator import Script
from agent.update.interrupts import Interrupts
from tests.artifacts.site import MIB, Reply, open_site
from tests.handlers.outcomes import assert_failed, assert_succeeded, fail_health
from tests.handlers.rigs import settle
from tests.handlers.rigs.swupdate import SwupdateRig
from tests.support.bundles import pack, release_folder
from tests.support.device import NEW, OLD, eventually, sh, traced
from tests.support.releases import image, offer, reported_versions, statuses
from tests.support.scripted_http import answer, scripted_server
from tests.support.streams import chunks_in, served, streamed_swu
from tests.support.web_folder import WebFolder

ROOT = random.Random("root").randbytes(4 * MIB + 1000)
HALF = len(ROOT) // 2
DOWN = Reply(status=503)


@pytest.fixture
async def site():
    async with open_site() as site:
        yield site


@pytest.fixture
def rig(device):
    with SwupdateRig(device, "gw") as rig:
        rig.table["stream"] = True
        yield rig


@pytest.fixture
def publish(rig, site, server, tmp_path):
    async def publish(*others, content=None, scripts=(), **options):
        own = served(site, tmp_path, content or streamed_swu(rig, ROOT), **options)
        await offer(server, own, *others, scripts=scripts)

    return publish


@pytest.fixture
def little_room(monkeypatch):
    usage = shutil.disk_usage
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage(path)._replace(free=2 * MIB))


def written(rig):
    return rig.slot("B").stat().st_size


def assert_new(rig, entry):
    assert_succeeded(entry)
    is_whole = rig.slot("B").read_bytes() == ROOT
    assert (is_whole, rig.running, rig.next, rig.states["B"]) == (True, "B", "B", "good")


def assert_old(rig):
    assert rig.version() == OLD
    assert not list(rig.device.state.glob("work/*"))
    assert "set-primary B" not in calls(rig)


def assert_streamed_once(rig):
    assert calls(rig).count("set-state B bad") == 2  # before the stream, and after it


def calls(rig):
    path = rig.folder / "calls"
    return path.read_text().splitlines() if path.exists() else []


def spoil(site, name, at):
    data = bytearray(site.files[name])
    data[at] ^= 1
    site.by_name[name] = Reply(body=bytes(data))


async def stall(site, rig):
    """Lets half of the image through, and returns once the slot has some of it."""
    site.by_name["image"] = Reply(stall_after=HALF)
    await eventually(lambda: written(rig) > MIB)


def look(rig):
    """A script that traces the size of slot B, and the slot that boots next."""
    return f"echo $(wc -c < {rig.slot('B')}) $({rig.bootloader} get-primary) >> trace"


async def test_the_slot_is_written_first_and_armed_in_its_turn_and_nothing_is_stored(
    rig, device, site, publish, little_room
):
    device.add_command("pump", backup=sh(look(rig)), install=sh(look(rig)))
    device.add_command("valve", install=sh(look(rig)))
    device.settings["policy"] = {"allow_scripts": True}
    script = Script("preinstall", look(rig).encode())
    await publish(image("pump", order=-1), image("valve", order=1), scripts=[script])

    assert_new(rig, await settle(device, rig))

    unarmed, armed = (f"{len(ROOT)} {slot}" for slot in "AB")
    assert device.trace == [unarmed, unarmed, "backup valve", unarmed, armed, "reboot"]
    assert site.sent < 1.2 * len(ROOT)


async def test_a_script_vetoes_a_slot_that_was_never_armed(rig, device, publish):
    device.settings["policy"] = {"allow_scripts": True}
    await publish(scripts=[Script("preinstall", b"exit 1")])

    assert_failed(await settle(device, rig), Cause.SCRIPT)
    assert_old(rig)


async def test_an_update_whose_steps_have_no_arming_is_armed_by_its_stream(
    rig, device, publish, monkeypatch
):
    """As the first release with streams stored them."""

    def without_arming(plan):
        return tuple(step for step in forward_steps(plan) if step != ARM)

    monkeypatch.setattr("agent.update.apply.forward_steps", without_arming)
    await publish()

    assert_new(rig, await settle(device, rig))


async def test_the_event_loop_is_not_blocked(rig, device, publish, request):
    await publish()
    async with device.agent() as agent:
        request.getfixturevalue("no_blocking")
        with pytest.raises(WaitError, match="reboot"):
            await agent.check()


async def test_a_failed_health_check_goes_back_to_the_old_slot(rig, device, publish):
    fail_health(device)
    await publish()

    assert_failed(await settle(device, rig), Cause.HEALTH)
    assert rig.version() == OLD


@pytest.mark.parametrize("pack_is", ["sound", "spoilt", "away"])
async def test_a_seed_saves_bytes_and_the_file_stands_in_for_the_pack(
    rig, device, site, publish, pack_is
):
    (seed := device.folder / "seed").write_bytes(ROOT[: 3 * MIB])
    rig.table["seeds"] = [seed]
    await publish()
    if pack_is == "spoilt":
        spoil(site, "pack", 3 * MIB + MIB // 2)
    elif pack_is == "away":
        site.by_name["pack"] = DOWN

    assert_new(rig, await settle(device, rig))
    assert pack_is != "sound" or site.sent < HALF


@pytest.mark.parametrize(
    "reply", [Reply(drop_after=MIB), Reply(start=0)], ids=["drops", "no range"]
)
async def test_drops_and_a_server_without_ranges_are_put_up_with(rig, device, site, publish, reply):
    await publish()
    site.usual = reply
    site.script = [Reply(), Reply(), Reply(drop_after=HALF)]

    assert_new(rig, await settle(device, rig))
    assert_streamed_once(rig)


async def test_a_wrong_byte_never_reaches_the_slot(rig, device, site, publish):
    device.add_command("pump")
    await publish("pump")
    spoil(site, "image", HALF)

    assert_failed(await settle(device, rig), Cause.INTEGRITY, "hash mismatch at byte")

    assert_old(rig)
    is_right = ROOT.startswith(rig.slot("B").read_bytes())
    assert (is_right, 0 < written(rig) < HALF, device.trace) == (True, True, [])


async def test_an_index_of_other_bytes_never_lets_the_image_end(
    rig, device, server, site, tmp_path
):
    """Each chunk is right by the index, and SWUpdate would go on to the image's script."""
    ran = device.folder / "ran"
    content = rig.swu.build(
        NEW, modes={slot.lower(): {rig.slot(slot): ROOT} for slot in "AB"}, script=f"touch {ran}"
    )
    claimed = bytes(32)
    lie = served(site, tmp_path, content, edit_index=lambda d: d[:12] + claimed + d[44:])
    await offer(server, replace(lie, sha256=claimed.hex()))

    assert_failed(await settle(device, rig), Cause.INTEGRITY, "SHA-256 hash mismatch")

    assert_old(rig)
    assert not ran.exists()


async def test_an_image_that_swupdate_rejects_fails_in_its_words(rig, device, publish):
    rig.table["hardware"] = "board:9.9"
    await publish()

    assert_failed(await settle(device, rig), Cause.INSTALL, "swupdate: ")
    assert_old(rig)


async def test_an_image_for_no_slot_is_refused_before_it_is_written(rig, device, publish):
    await publish(content=rig.swu.build(NEW, {device.folder / "elsewhere": ROOT}))

    assert_failed(await settle(device, rig), Cause.BACKUP, "writes nothing to slot B")
    assert calls(rig) == []


@pytest.mark.parametrize(("program", "text"), [("sleep 60", "no bytes"), ("true", "claimed")])
async def test_a_tool_that_does_not_read_fails(rig, device, publish, program, text):
    rig.table["program"] = [*sh(f'case "$*" in *stream.swu) {program}; esac'), "sh"]
    rig.table["timeout"] = "2s"
    await publish()

    assert_failed(await settle(device, rig), Cause.INSTALL, text)


async def test_swupdate_is_kept_waiting_through_an_outage(rig, device, site, publish, monkeypatch):
    monkeypatch.setattr(outage, "patience_in_outage", lambda streamed_for, timeout: 600)
    await publish()
    site.script = [Reply(), Reply(), Reply(drop_after=HALF), *[DOWN] * 12]

    assert_new(rig, await settle(device, rig))
    assert_streamed_once(rig)
    assert site.offsets[-1] == HALF


@pytest.mark.parametrize("cure", ["retry", "new offer"])
async def test_long_outages_are_waits_however_many_and_restarts_are_spaced(
    rig, device, server, site, publish, monkeypatch, cure
):
    monkeypatch.setattr(outage, "patience_in_outage", lambda streamed_for, timeout: 0)
    after = Breaks.after
    monkeypatch.setattr(Breaks, "after", lambda self, _, now: after(self, 3600, now))
    device.add_command("pump")
    await publish("pump")
    site.usual, site.script = DOWN, [Reply()]
    for streams in (False, True, False, True):
        site.script += [Reply(), Reply(drop_after=HALF)] * streams
        with pytest.raises(WaitError, match="will begin anew: "):
            await device.check()
        assert_old(rig)
    site.usual, sent = Reply(), site.sent
    with pytest.raises(WaitError, match="keeps breaking off"):
        await device.check()
    assert (statuses(server), device.trace, site.sent) == ([], [], sent)
    if cure == "retry":
        async with device.agent() as agent:
            await agent.steering.retry()
    else:
        await publish("pump", content=site.files["image"])

    assert_new(rig, await settle(device, rig))


@pytest.mark.parametrize("how", ["cancel", "withdraw", "pause"])
async def test_the_stream_heeds_the_operator_and_the_server(
    rig, device, server, site, publish, how
):
    device.add_command("pump")
    await publish("pump")
    async with device.agent() as agent:
        agent.server.poll_interval = 0.2
        check = asyncio.create_task(agent.check())
        await stall(site, rig)
        if how == "withdraw":
            server.withdraw()
        else:
            await getattr(agent.steering, how)()
        (result,) = await asyncio.gather(check, return_exceptions=True)

    assert "paused" in str(result) if how == "pause" else result["phase"] == "canceled"
    assert_old(rig)
    assert device.trace == []


async def test_a_bundle_or_a_reload_does_not_wait_for_the_stream(rig, device, site, publish):
    """The daemon asks in this way for both."""
    await publish()
    interrupts, make_way = Interrupts(), asyncio.Event()
    async with device.agent(interrupts) as agent:
        check = asyncio.create_task(interrupts.until_safely(make_way, agent.check()))
        await stall(site, rig)
        make_way.set()
        with pytest.raises(WaitError):
            await asyncio.wait_for(check, 30)
        assert_old(rig)
        site.by_name.clear()

        with pytest.raises(WaitError, match="reboot"):
            await agent.check()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["power cut", "stop"])
async def test_an_agent_that_ends_in_mid_stream_leaves_the_old_system(
    rig, device, site, publish, number
):
    device.add_command("pump")
    await publish("pump")
    process = await device.start("run", "--once")
    await stall(site, rig)
    process.send_signal(number)
    await process.communicate()
    rig.reboot()
    assert (rig.version(), device.trace) == (OLD, [])
    site.by_name["image"] = DOWN
    with pytest.raises(WaitError):
        await device.check()
    assert_old(rig)
    site.by_name.clear()

    assert_new(rig, await settle(device, rig))


async def test_a_stream_that_keeps_being_cut_fails(rig, device, site, publish, monkeypatch):
    monkeypatch.setattr("agent.update.stream.MAX_TRIES_WITHOUT_ROLLBACK", 1)
    await publish()
    async with in_background(device.check()):
        await stall(site, rig)

    assert_failed(await device.check(), Cause.INTERRUPTED)
    assert_old(rig)


async def test_after_a_stream_that_outlasts_its_window_the_rest_waits(
    rig, device, server, publish, monkeypatch
):
    saturday, sunday = (datetime(2026, 6, day, tzinfo=UTC).timestamp() for day in (6, 7))
    clock = "agent.update.observe.time_if_set"
    monkeypatch.setattr(clock, lambda: sunday if written(rig) > MIB else saturday)
    device.settings["policy"] = {"windows": ["Sat"], "timezone": "UTC"}
    device.add_command("pump")
    await publish("pump")
    for _ in range(2):
        with pytest.raises(WaitError, match="window opens Sat"):
            await device.check()
        rig.reboot()
    assert (written(rig), device.trace, rig.version()) == (len(ROOT), [], OLD)
    assert not list(device.state.glob("work/*/*/slot-on-trial"))
    assert reported_versions(server.system_reports[-1]) == {"gw": OLD, "pump": OLD}
    monkeypatch.setattr(clock, lambda: saturday)
    async with device.agent() as agent:
        await agent.steering.pause()
        with pytest.raises(WaitError, match="paused"):
            await agent.check()
        await agent.steering.resume()

    assert_new(rig, await settle(device, rig))
    assert calls(rig).count("set-primary B") == 1


async def test_after_the_stream_a_condition_holds_the_rest_and_a_withdrawal_ends_it(
    rig, device, server, publish
):
    probe = sh(f"test $(wc -c < {rig.slot('B')}) -gt {MIB} && echo driving || echo parked")
    device.add_command("car", version_command=probe)
    device.settings["policy"] = {"conditions": ['eq(attributes/version,"parked")']}
    device.add_command("pump")
    await publish("pump")
    with pytest.raises(WaitError, match="no module meets"):
        await device.check()
    server.withdraw()

    entry = await device.check()

    assert (entry["phase"], rig.next, device.trace) == ("canceled", "A", [])
    assert entry["messages"][0] == "the server withdrew or replaced the offer"


@pytest.mark.parametrize("chunks", [True, False], ids=["index", "no index"])
async def test_a_web_server_that_still_has_the_previous_image_is_waited_for(
    rig, device, tmp_path, little_room, chunks
):
    new, previous = streamed_swu(rig, ROOT), streamed_swu(rig, ROOT[::-1])
    web = WebFolder(tmp_path / "web")
    async with scripted_server() as server:
        recipe = json.loads(web.release(NEW, gw=new)["recipe.json"])
        listed = chunks_in(tmp_path, server.url, new)
        recipe["software"]["images"][0] |= {"_chunks": listed} if chunks else {}
        files = web.signed(json.dumps(recipe).encode())
        for name, data in (files | {"index": (tmp_path / "index").read_bytes()}).items():
            server.on(f"/{name}", data)
        server.on("/files/gw.bin", answer(200, previous, ETag='"1"'))
        retry = device.settings["server"]["retry"]
        device.settings["server"] = {"kind": "static", "url": server.url, "retry": retry}
        device.settings["trust"] = web.trust
        with pytest.raises(WaitError, match=r"upload is not complete: .*(is unchanged|mismatch)"):
            await device.check()
        server.on("/files/gw.bin", answer(200, new, ETag='"2"'))

        assert_new(rig, await settle(device, rig))


async def fall_back_after_the_commit(rig, device):
    device.add_command("pump", commit=traced("commit"), health_timeout="1m")
    broken = device.break_step("commit", "pump")
    async with device.agent() as agent:
        with pytest.raises(WaitError, match="reboot"):
            await agent.check()
    rig.reboot()
    async with in_background(device.check()):
        await eventually(lambda: "commit pump" in device.trace)
    rig.set_bootloader("A", B="bad")
    rig.reboot()
    broken.unlink()
    entry = await device.check()
    assert (entry["phase"], entry["code"]) == ("inconsistent", Cause.FALLBACK)


async def test_a_repair_arms_a_streamed_slot_again(rig, device, server, site, publish):
    await publish("pump")
    await fall_back_after_the_commit(rig, device)
    sent = site.sent

    assert_new(rig, await settle(device, rig))
    assert (statuses(server), site.sent) == (["ERROR", "FINISHED"], sent)


async def test_no_secret_that_swupdate_quotes_reaches_a_report(rig, device, server, publish):
    file = device.folder / device.settings["server"]["auth"]["client_secret_file"]
    await publish(content=rig.build(script=f"echo password=hunter22 $(cat {file}) >&2; exit 1"))

    assert_failed(await settle(device, rig), Cause.INSTALL, "password=*** ***;")


async def test_without_an_index_the_image_is_stored_if_it_fits(rig, device, site, publish):
    await publish(chunks=False)

    assert_new(rig, await settle(device, rig))
    assert site.sent == len(site.files["image"])


@pytest.mark.parametrize("chunks", [False, True], ids=["none", "unusable"])
async def test_without_an_index_or_room_the_image_is_read_twice(
    rig, device, site, publish, little_room, chunks
):
    await publish(chunks=chunks)
    site.by_name["index"] = Reply(status=404)

    assert_new(rig, await settle(device, rig))


@pytest.mark.parametrize("sound_replies", [0, 2], ids=["first", "second"])
async def test_either_reading_finds_a_wrong_byte(
    rig, device, site, publish, little_room, sound_replies
):
    await publish(chunks=False)
    spoil(site, "image", HALF)
    site.script = [Reply()] * sound_replies

    assert_failed(await settle(device, rig), Cause.INTEGRITY, "hash mismatch")

    assert_old(rig)
    assert (written(rig) > MIB) == bool(sound_replies)


async def test_a_bundle_needs_no_room_either(rig, device, tmp_path, request):
    device.settings["trust"] = {"allow_unsigned": True}
    bundle = pack(release_folder(tmp_path / "release", {"gw": streamed_swu(rig, ROOT)}))
    request.getfixturevalue("little_room")
    async with device.agent() as agent:
        with pytest.raises(WaitError, match="reboot"):
            await agent.install_bundle(bundle)
    rig.reboot()

    assert_new(rig, await device.check())


async def test_an_image_that_an_outage_would_tear_is_stored_and_the_wait_says_why(
    rig, device, publish, little_room
):
    (loader := device.folder / "loader").write_text("old")
    await publish(content=streamed_swu(rig, ROOT, beside=f'device = "{loader}";'))

    with pytest.raises(NoSpaceError, match=r"gw is not streamed: .* without a twin"):
        await device.check()

    assert_old(rig)
    assert (loader.read_text(), rig.content("B")) == ("old", "0.9")


async def test_an_unusable_index_leads_to_a_download_in_the_same_round(rig, device, site, publish):
    device.settings["policy"] = {"allow_scripts": True}
    script = Script("preinstall", look(rig).encode())
    await publish(edit_index=lambda data: b"?" + data[1:], scripts=[script])

    assert_new(rig, await settle(device, rig))
    assert (site.names, device.trace) == (["index", "image"], ["3 A", "reboot"])


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"handler": "file", "path": "gw.bin"}, "needs A/B slots"),
        ({"handler": "swupdate", "irreversible": True}, "needs A/B slots"),
        ({"handler": "rauc", "keep_artifact": True}, "keep_artifact"),
    ],
)
async def test_the_key_is_refused_where_it_cannot_work(device, keys, text):
    device.add("gw", stream=True, **keys)

    with pytest.raises(ConfigError, match=text):
        await device.check()
