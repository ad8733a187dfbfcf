"""What is particular to RAUC: its service, its bundles and their versions."""

import asyncio

import pytest

from tests.handlers.rigs import settle
from tests.handlers.rigs.rauc import RaucRig
from tests.support.device import NEW, OLD, eventually
from tests.support.releases import image, offer, reported_versions, statuses
from tests.support.swu import Certificate

pytestmark = pytest.mark.system


@pytest.fixture
def rauc(device):
    with RaucRig(device, "gw") as rig:
        yield rig


def message(server):
    return server.final_reports[-1]["messages"][0]


@pytest.mark.parametrize("fault", ["signature", "Compatible mismatch"])
async def test_a_bundle_that_rauc_rejects_is_reported_with_its_reason(rauc, device, server, fault):
    stranger = Certificate(device.folder / "stranger").path.parent
    options = {"signer": stranger} if fault == "signature" else {"compatible": "other"}
    await offer(server, image("gw", content=rauc.bundle(**options)))

    await device.check()

    assert (rauc.version(), statuses(server)) == (OLD, ["ERROR"])
    assert fault in message(server)


async def test_a_bundle_of_another_version_fails_before_any_reboot(rauc, device, server):
    await offer(server, image("gw", content=rauc.bundle(version="1.9")))

    await device.check()

    assert (rauc.version(), device.trace) == (OLD, [])
    assert "the bundle has version 1.9, the recipe says 2.0" in message(server)


@pytest.mark.parametrize(("version", "believed"), [(None, True), ("r0", False)])
async def test_without_a_bundle_version_to_go_by_the_recipes_counts(
    rauc, device, server, version, believed
):
    rauc.table["use_bundle_version"] = believed
    await offer(server, image("gw", content=rauc.bundle(version=version)))

    await settle(device, rauc)

    assert (rauc.version(), statuses(server)) == (NEW, ["FINISHED"])
    assert reported_versions(server.system_reports[-1]) == {"gw": NEW}


async def test_a_later_switch_of_slots_shows_in_the_system_report(rauc, device, server):
    for version in (NEW, "3.0"):
        await offer(server, *rauc.images(version), version=version)
        await settle(device, rauc)
    server.withdraw()
    rauc.set_bootloader("B")
    rauc.reboot()

    await device.check()

    assert reported_versions(server.system_reports[-1]) == {"gw": NEW}


async def test_the_slot_is_activated_where_rauc_leaves_that_to_others(rauc, device, server):
    rauc.configure("activate-installed=false")
    rauc.reboot()
    await offer(server, *rauc.images())

    await settle(device, rauc)

    assert (rauc.running, rauc.version()) == ("B", NEW)


async def test_three_slots_are_refused_before_the_download(rauc, device, server):
    rauc.configure(slots=f"[slot.rootfs.2]\ndevice={rauc.slot('C')}\ntype=raw\nbootname=C\n")
    rauc.bootloader.write_text(rauc.bootloader.read_text().replace("usable()", "C=bad; usable()"))
    rauc.reboot()
    await offer(server, *rauc.images())

    await device.check()

    assert "one of two bootable slots" in message(server)
    assert server.artifact_bytes_sent == 0


async def test_a_missing_service_is_found_before_the_download(rauc, device, server):
    rauc.table["probe_timeout"] = "500ms"
    rauc.stop_service()
    await offer(server, *rauc.images())

    await device.check()

    assert (statuses(server), server.artifact_bytes_sent) == (["ERROR"], 0)
    assert "rauc" in message(server).lower()


def count_calls(rauc):
    """Returns a function that tells how many calls have failed."""
    failures = rauc.folder / "failures"
    failures.touch()
    rauc.table["program"] = ["sh", "-c", f'"$@" || ! echo >> {failures}', "sh", *rauc.program]
    return lambda: failures.stat().st_size


async def test_a_service_that_starts_late_after_the_reboot_is_waited_for(rauc, device, server):
    failures = count_calls(rauc)
    await offer(server, *rauc.images())
    assert (await device.cli("run", "--once")).code == 75
    rauc.reboot()
    rauc.stop_service()

    check = asyncio.create_task(device.check())
    await eventually(lambda: failures() >= 2)
    rauc.start_service()
    await check

    assert (rauc.version(), statuses(server)) == (NEW, ["FINISHED"])


async def test_an_install_that_outlives_the_agent_is_awaited_and_not_repeated(rauc, device, server):
    failures = count_calls(rauc)
    rauc.table["service_timeout"] = "1ms"  # it does not apply to a busy service
    (rauc.folder / "hold").touch()
    await offer(server, *rauc.images())
    async with device.daemon():
        await eventually(lambda: rauc.installs)

    update = asyncio.create_task(settle(device, rauc))
    await eventually(lambda: failures() >= 3)
    (rauc.folder / "hold").unlink()
    await update

    assert (rauc.version(), rauc.installs, statuses(server)) == (NEW, 1, ["FINISHED"])
