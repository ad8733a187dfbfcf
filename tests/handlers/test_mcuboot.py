"""The mcuboot handler against a stand-in device, through a pty and through UDP."""

import asyncio
import itertools
import json
import sys
import threading
from contextlib import ExitStack, closing, suppress
from functools import partial

import pytest
from smp.image_management import ImageStatesReadRequest

from agent.daemon.configuration import read_configuration
from agent.domain.errors import Cause, ConfigError, WaitError
from agent.handlers.mcuboot import McubootHandler
from agent.handlers.mcuboot.device import Device
from agent.handlers.mcuboot.image import read_firmware
from agent.handlers.mcuboot.link import Link
from agent.handlers.mcuboot.options import SerialPort
from agent.simulator import Image
from tests.handlers.outcomes import (
    Crash,
    assert_failed,
    assert_succeeded,
    downloads,
    fail_health,
    update,
)
from tests.handlers.rigs.mcuboot import McubootRig
from tests.handlers.stand_in_mcu import UdpServer, firmware_of
from tests.support.device import NEW, OLD, sh
from tests.support.releases import image, offer, reported_versions

GOOD = firmware_of(NEW)


@pytest.fixture
def rig(device):
    device.add("gw")
    with McubootRig(device, "mcu") as rig:
        yield rig


@pytest.fixture
def impatient(rig):
    """Repeats a request soon, and for as long as a busy machine may need."""
    rig.table.update(request_timeout="50ms", health_timeout="60s")


@pytest.fixture
def run(rig, device, server):
    return lambda *images: update(device, server, *(images or rig.images()))


@pytest.fixture(params=["serial", "udp"])
def either_link(request, rig):
    with closing(UdpServer(rig.mcu)) as listener:
        if request.param == "udp":
            rig.unplug()
            rig.table.update(port=None, address=listener.address)
        yield


def once(rig, name, act, skip=0):
    """`act` runs when the device gets such a request, and may return a fault."""
    count = itertools.count()
    rig.mcu.meddle = lambda seen: act() if seen == name and next(count) == skip else None


def before_step(monkeypatch, name, act):
    real, calls = getattr(McubootHandler, name), itertools.count()

    async def step(self, job):
        if next(calls) == 0:
            act()
        return await real(self, job)

    monkeypatch.setattr(McubootHandler, name, step)


async def test_it_is_confirmed_last_and_progress_is_logged(rig, either_link, device, server):
    device.modules["gw"]["health"] = ["cp", rig.mcu.flash, "seen-by-health"]
    device.modules["gw"]["health_timeout"] = "60s"
    await offer(server, *rig.images())

    result = await device.cli("run", "--once")

    seen = json.loads((device.folder / "seen-by-health").read_text())
    assert (seen["running"]["version"], seen["confirmed"]) == (NEW, False)
    assert (result.code, rig.version()) == (0, NEW)
    assert "percent=100" in result.stderr
    assert [name for name in rig.mcu.requests if name in ("test", "reset", "confirm")] == [
        "test",
        "reset",
        "confirm",
    ]


@pytest.mark.parametrize("fault", ["lose request", "lose reply"])
@pytest.mark.parametrize("name", ["upload", "test", "reset", "confirm"])
async def test_a_lost_message_is_made_up_for(name, fault, rig, impatient, run):
    once(rig, name, lambda: fault, skip=name == "upload")

    assert_succeeded(await run())

    assert rig.version() == NEW


async def test_echoes_noise_and_doubled_replies_are_skipped(rig, either_link, run):
    rig.mcu.meddle = lambda name: "echo"

    assert_succeeded(await run())


async def test_an_upload_goes_on_after_the_device_restarts(rig, run):
    once(rig, "upload", rig.mcu.reset, skip=2)

    assert_succeeded(await run())


async def test_an_upload_that_never_gets_on_ends(rig, run):
    rig.mcu.meddle = lambda name: rig.mcu.reset() if name == "upload" else None

    assert_failed(await run(), Cause.INSTALL, "keeps restarting the upload")


@pytest.mark.parametrize("step", ["backup", "install", "verify", "commit", "rollback"])
async def test_a_cable_that_is_out_for_a_while(step, rig, impatient, run, device, monkeypatch):
    def pull():
        rig.unplug()
        asyncio.get_running_loop().call_later(0.2, rig.plug_in)

    before_step(monkeypatch, step, pull)
    if step == "rollback":
        fail_health(device)

    entry = await run()

    assert (entry["phase"], rig.version()) == (
        ("failed", OLD) if step == "rollback" else ("succeeded", NEW)
    )


async def test_a_cable_that_stays_out_is_reported_as_unknown_and_mended_when_it_is_back(
    rig, run, device, server, monkeypatch
):
    real = Link.__init__

    def pull():
        rig.unplug()
        monkeypatch.setattr(Link, "__init__", lambda link, place, *_: real(link, place, 0.01, 0))

    before_step(monkeypatch, "verify", pull)

    entry = await run()

    assert entry["phase"] == "inconsistent"
    assert "there is no such port" in entry["messages"][0]
    assert reported_versions(server.final_reports[-1])["mcu"] == "unknown"

    monkeypatch.undo()
    rig.plug_in()

    assert_failed(await device.check(), Cause.VERIFY)
    assert (rig.version(), reported_versions(server.final_reports[-1])["mcu"]) == (OLD, OLD)


async def test_a_silent_device_makes_the_offer_wait(rig, run, device, server):
    rig.unplug()
    rig.table["request_timeout"] = "10ms"

    with pytest.raises(WaitError, match="does not answer"):
        await run()

    assert (downloads(server), server.final_reports) == ([], [])
    rig.plug_in()
    del rig.table["request_timeout"]
    assert_succeeded(await device.check())


async def test_a_device_that_goes_back_by_itself_takes_the_others_with_it(
    rig, run, device, monkeypatch
):
    device.add_file("settings")
    before_step(monkeypatch, "verify", rig.mcu.reset)

    assert_failed(await run(image("settings"), *rig.images()), Cause.VERIFY, f"runs {OLD}")

    assert (rig.version(), device.contents()) == (OLD, {"settings": OLD})


async def test_a_device_that_is_reset_with_the_gateway_gets_its_trial_after_the_reboot(
    rig, device, server
):
    device.add_command("radio", reboot=True, health=["cp", rig.mcu.flash, "seen-by-health"])
    device.modules["radio"]["health_timeout"] = "60s"
    rig.reboot = rig.mcu.reset

    assert_succeeded(await update(device, server, *rig.images(), image("radio"), rigs=[rig]))

    seen = json.loads((device.folder / "seen-by-health").read_text())
    assert (seen["running"]["version"], seen["confirmed"], rig.version()) == (NEW, False, NEW)


async def test_a_device_that_goes_back_at_the_commit_is_brought_forward(rig, run, monkeypatch):
    before_step(monkeypatch, "commit", rig.mcu.reset)

    assert_succeeded(await run())

    assert rig.version() == NEW


def cut_power(rig):
    rig.mcu.reset()
    with (rig.device.folder / "boot-id").open("a") as boot_id:
        boot_id.write("x")
    raise Crash


@pytest.mark.parametrize(
    ("step", "phase", "version"),
    [
        ("backup", "succeeded", NEW),
        ("install", "succeeded", NEW),
        ("verify", "succeeded", NEW),
        ("commit", "succeeded", NEW),
        ("cleanup", "succeeded", NEW),
        ("rollback", "failed", OLD),
        ("verify_rollback", "failed", OLD),
    ],
)
async def test_a_power_cut_for_all_before(step, phase, version, rig, run, device, monkeypatch):
    device.add_file("settings")
    before_step(monkeypatch, step, lambda: cut_power(rig))
    if "rollback" in step:
        fail_health(device)

    entry = await run(image("settings"), *rig.images())

    assert (entry["phase"], rig.version(), device.contents()) == (
        phase,
        version,
        {"settings": version},
    )


@pytest.mark.parametrize("last", ["upload", "test", "reset"])
async def test_a_power_cut_for_all_within_the_install(last, rig, run, monkeypatch):
    real, cuts = Link.ask_once, itertools.count()

    async def ask_once(self, request):
        reply = await real(self, request)
        if rig.mcu.requests[-1] == last and next(cuts) == 0:
            cut_power(rig)
        return reply

    monkeypatch.setattr(Link, "ask_once", ask_once)

    assert_succeeded(await run())

    assert next(cuts) > 0
    assert rig.version() == NEW


async def test_an_image_that_the_bootloader_refuses(rig, run):
    once(rig, "reset", lambda: rig.mcu.store(other=rig.mcu.state["other"] | {"sound": False}))

    assert_failed(await run(), Cause.INSTALL, "bootloader refused the image")

    assert rig.version() == OLD


async def test_firmware_that_hangs_is_reset_by_the_configured_command(rig, impatient, run, device):
    pressed = device.folder / "pressed"
    rig.table["reset"] = ["touch", pressed]
    hangs = device.folder / "hangs"
    device.modules["gw"] |= {"health": sh("touch hangs; false"), "health_timeout": "2s"}

    def meddle(name):
        if hangs.exists() and not pressed.exists():
            return "lose request"
        return rig.mcu.reset() if hangs.exists() else None

    rig.mcu.meddle = meddle

    assert_failed(await run(), Cause.HEALTH)

    assert (rig.version(), rig.mcu.requests.count("reset")) == (OLD, 1)


async def test_firmware_that_confirms_itself_goes_back_by_its_kept_artifact(rig, run, device):
    assert_succeeded(await run())
    rig.mcu.confirms_itself = True
    fail_health(device)

    assert_failed(await run(*rig.images("3.0")), Cause.HEALTH)

    assert rig.version() == NEW


async def test_a_bootloader_that_cannot_revert_needs_irreversible(rig, run, server):
    rig.mcu.mode = 2

    assert_failed(await run(), Cause.DEVICE, "irreversible = true")

    assert downloads(server) == []


async def test_somebody_elses_trial_is_left_alone(rig, run):
    rig.mcu.store(confirmed=False, other=rig.mcu.state["running"])

    assert_failed(await run(), Cause.DEVICE, f"has {OLD} on trial")


async def test_an_image_on_trial_does_not_count_as_installed(rig, device):
    handler = McubootHandler(read_configuration(device.write_config()).declared_modules[-1])
    assert not await handler.lacks(None)

    rig.mcu.store(confirmed=False, other=rig.mcu.state["running"])

    assert await handler.lacks(None)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b":020000040000FA\n", "is no MCUboot image"),
        (GOOD[:20], "cut short"),
        (GOOD[:-5], "cut short"),
        (GOOD[:99] + b"?" + GOOD[100:], "does not match its own hash"),
        (firmware_of(NEW, flags=0x400), "compressed"),
        (firmware_of("2.1"), "is version 2.1.0, but the recipe calls it 2.0"),
    ],
    ids=["hex", "half a header", "no end", "a changed byte", "compressed", "another version"],
)
async def test_a_wrong_file_is_never_sent(content, reason, rig, run):
    assert_failed(await run(image("mcu", NEW, content)), Cause.BACKUP, reason)

    assert "upload" not in rig.mcu.requests


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "sha512"}, {"protected": b"\7\0\0\0"}], ids=str
)
def test_an_image_is_read_without_its_padding_and_trailer(options, tmp_path):
    signed = firmware_of("1.2.3.4", **options)
    (path := tmp_path / "padded.bin").write_bytes(signed + b"\xff" * 999 + b"\1")

    firmware = read_firmware(path)

    assert (firmware.version, firmware.data) == ("1.2.3.4", signed)
    assert signed.endswith(bytes.fromhex(firmware.hash))


async def test_discovered_devices_go_together_or_not_at_all(device, server):
    device.add("gw")
    with ExitStack() as stack:
        rigs = [stack.enter_context(McubootRig(device, f"pump-{n}")) for n in range(3)]
        listing = [{"id": rig.id, "tty": str(rig.port)} for rig in rigs]
        table = {"type": "pump", "handler": "mcuboot", "port": "{tty}"}
        device.modules = {
            "gw": device.modules["gw"],
            "pumps": table | {"discover": ["echo", json.dumps(listing)]},
        }
        last = rigs[-1].mcu
        once(rigs[-1], "reset", lambda: last.store(other=last.state["other"] | {"sound": False}))
        for_all = Image("attribute.type==pump", GOOD, NEW)

        assert_failed(await update(device, server, for_all), Cause.INSTALL, "pump-2")
        assert [rig.version() for rig in rigs] == [OLD] * 3

        assert_succeeded(await update(device, server, for_all))
        assert [rig.version() for rig in rigs] == [NEW] * 3


@pytest.fixture
def pumps(device):
    """Two on serial lines and two on UDP, in one team."""
    device.add("gw")
    with ExitStack() as stack:
        rigs = [stack.enter_context(McubootRig(device, f"pump-{n}")) for n in range(4)]
        for rig in rigs:
            rig.table.update(type="pump", parallel=4, request_timeout="30s")
        for rig in rigs[2:]:
            listener = stack.enter_context(closing(UdpServer(rig.mcu)))
            rig.table.update(port=None, address=listener.address)
        yield rigs


def meet_at(rigs, *names):
    """Each device holds back its first answer of each kind until all have been asked."""
    barriers = {name: threading.Barrier(len(rigs), timeout=20) for name in names}
    met = []

    def meddle(name, rig):
        if name in barriers and (name, rig.id) not in met:
            with suppress(threading.BrokenBarrierError):
                barriers[name].wait()
                met.append((name, rig.id))

    for rig in rigs:
        rig.mcu.meddle = partial(meddle, rig=rig)
    return met


async def test_devices_are_probed_flashed_and_reset_side_by_side(pumps, device, server):
    met = meet_at(pumps, "list", "upload", "reset")

    assert_succeeded(await update(device, server, Image("attribute.type==pump", GOOD, NEW)))

    assert len(met) == 3 * 4
    assert [rig.version() for rig in pumps] == [NEW] * 4
    assert [rig.mcu.requests.count("reset") for rig in pumps] == [1] * 4


async def test_one_refusal_among_devices_side_by_side_takes_all_back(pumps, device, server):
    meet_at(pumps, "upload")
    first, meet = pumps[0].mcu, pumps[0].mcu.meddle

    def spoil(name):
        if name == "test":
            first.store(other=first.state["other"] | {"sound": False})
        meet(name)

    first.meddle = spoil

    entry = await update(device, server, Image("attribute.type==pump", GOOD, NEW))

    assert_failed(entry, Cause.INSTALL, "pump-0")
    assert [rig.version() for rig in pumps] == [OLD] * 4
    # A trial and a revert: the installs that were running ended before the rollback.
    assert [rig.mcu.requests.count("reset") for rig in pumps[1:]] == [2] * 3
    assert not any("confirm" in rig.mcu.requests for rig in pumps)


async def test_requests_to_other_devices_do_not_make_an_old_answer_fit(rig):
    rig.mcu.meddle = lambda name: "echo"
    link = Link(SerialPort(rig.port, 115200), timeout=30, patience=0)
    try:
        assert (await Device(link, "mcu").slots()).running.version == OLD
        rig.mcu.program(GOOD)
        for _ in range(254):  # the library's one counter has then gone round
            ImageStatesReadRequest()
        assert (await Device(link, "mcu").slots()).running.version == NEW
    finally:
        await link.close()


async def test_two_modules_cannot_share_a_device(rig, run, device):
    device.add("twin", handler="mcuboot", port=rig.port.resolve())

    assert_failed(await run(*rig.images(), image("twin", NEW, GOOD)), Cause.DEVICE, "both replace")


async def test_a_missing_library_is_named_before_any_download(rig, run, server, monkeypatch):
    for name in ("device", "image"):
        monkeypatch.delitem(sys.modules, f"agent.handlers.mcuboot.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "smpclient.mcuboot", None)

    assert_failed(await run(), Cause.DEVICE, "install soup-agent[mcuboot]")

    assert downloads(server) == []


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"address": "pump"}, "either port"),
        ({"port": None}, "either port"),
        ({"port": None, "address": "udp://pump"}, "must be like"),
        ({"port": None, "address": "pump:70000"}, "must be like"),
    ],
)
async def test_a_wrong_table_is_explained(keys, reason, rig, device):
    rig.table.update(keys)

    with pytest.raises(ConfigError, match=reason):
        await device.check()


async def test_doctor_asks_the_device(rig, device):
    assert "mcuboot is ready for mcu" in (await device.cli("doctor")).stdout

    rig.unplug()
    rig.table["request_timeout"] = "10ms"

    assert "there is no such port" in " ".join((await device.cli("doctor")).stdout.split())
