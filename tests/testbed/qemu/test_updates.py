"""One recipe for the root file system and a pump, with GRUB, RAUC, systemd and real reboots."""

import pytest

from tests.support.device import NEW, OLD
from tests.support.releases import image, offer, reported_versions

pytestmark = [pytest.mark.system, pytest.mark.timeout(3600)]


async def offer_release(server, images, kind="good"):
    # The pump comes first, so that it is already new whenever the slot fails.
    await offer(server, image("pump", order=1), image("gw", content=images.bundle(kind), order=2))


async def assert_ends(gateway, server, version, status, code):
    """The gateway, its bootloader and the server all agree."""
    await gateway.until(lambda: server.final_reports)
    (report,) = server.final_reports
    assert (report["status"], report["code"]) == (status, code), report["messages"]
    slot = "B" if version == NEW else "A"
    assert gateway.boots[-1] == slot
    assert await gateway.run("echo $(cat /etc/image-version) $(cat /data/pump.bin)") == (
        f"{version} {version}"
    )
    grubenv = await gateway.run("grub-editenv /run/grubenv list")
    grub = dict(line.split("=") for line in grubenv.splitlines())
    assert (grub["ORDER"][0], grub[f"{slot}_OK"], grub[f"{slot}_TRY"]) == (slot, "1", "0")
    assert grub["B_OK"] == str(int(version == NEW))
    everything = {"gw": version, "pump": version}
    await gateway.until(lambda: reported_versions(server.system_reports[-1]) == everything)


async def assert_rolled_back(gateway, server, code):
    await assert_ends(gateway, server, OLD, "ERROR", code)
    assert (await gateway.run("cat /data/pump.log")).split() == ["install", "rollback"]


async def test_good_update(gateway, server, images):
    await offer_release(server, images)
    await gateway.power_on()

    await assert_ends(gateway, server, NEW, "FINISHED", 0)
    assert gateway.boots == ["A", "B"]


async def test_failed_health_check(gateway, server, images):
    await offer_release(server, images, "unhealthy")
    await gateway.power_on()

    await assert_rolled_back(gateway, server, 41)
    assert gateway.boots == ["A", "B", "A"]


async def test_image_that_never_reaches_the_agent(gateway, server, images):
    await offer_release(server, images, "unbootable")
    await gateway.power_on()

    await assert_rolled_back(gateway, server, 43)
    assert "Kernel panic" in gateway.log("console")
    assert gateway.boots == ["A", "A"]


async def test_power_cut_in_download(gateway, server, images):
    size = images.bundle().stat().st_size
    server.inject("cdn", stall_after=size // 2, times=None)
    await offer_release(server, images)
    await gateway.power_on()
    await gateway.until(lambda: server.artifact_bytes_sent >= size // 2)

    await gateway.cut_power()
    assert server.artifact_bytes_sent < size
    assert not gateway.has_data_in("B", 0)
    server.clear_faults()
    await gateway.power_on()

    await assert_ends(gateway, server, NEW, "FINISHED", 0)
    assert gateway.boots == ["A", "A", "B"]


async def test_power_cut_in_install(gateway, server, images):
    await offer_release(server, images)
    await gateway.power_on()
    await gateway.until(lambda: gateway.has_data_in("B", 0))

    await gateway.cut_power()
    assert gateway.has_data_in("A", 230)
    assert not gateway.has_data_in("B", 230), "the cut came too late"
    await gateway.power_on()

    await assert_ends(gateway, server, NEW, "FINISHED", 0)
    assert gateway.boots == ["A", "A", "B"]


async def test_power_cut_before_mark_good(gateway, server, images):
    await gateway.power_on()
    await gateway.run("touch /data/hold; sync")
    await offer_release(server, images)
    await gateway.until(lambda: gateway.boots == ["A", "B"])
    await gateway.run("until [ -e /run/held ]; do sleep 1; done")

    await gateway.cut_power()
    assert not server.final_reports
    await gateway.power_on()

    await assert_rolled_back(gateway, server, 43)
    assert gateway.boots == ["A", "B", "A"]
