"""`stream = true` with the real RAUC service.

Debian 12 builds RAUC without streaming, and such a build downloads a URL. So it passes for one
that streams here, and the bundle goes through the agent's relay all the same.
"""

import asyncio
import random

import aiohttp
import pytest

from agent.artifacts.stream import outage
from agent.domain.errors import Cause, StepError, WaitError
from agent.handlers.rauc.relay import relay
from agent.host.process import run
from agent.host.tasks import in_background
from agent.simulator import Script
from tests.artifacts.site import MIB, Reply, open_site
from tests.handlers.outcomes import assert_failed, assert_succeeded
from tests.handlers.rigs import settle
from tests.handlers.rigs.rauc import RaucRig, TrybootRig
from tests.support.device import NEW, OLD, eventually, sh
from tests.support.releases import offer, statuses
from tests.support.scripted_http import scripted_server
from tests.support.streams import served
from tests.support.tools import require
from tests.support.web_folder import WebFolder

ROOT = random.Random("root").randbytes(MIB).hex()


@pytest.fixture
async def site():
    async with open_site() as site:
        yield site


@pytest.fixture
def rig(device, request):
    with getattr(request, "param", RaucRig)(device, "gw") as rig:
        rig.table["stream"] = True
        pose(rig)
        yield rig


def pose(rig, *, help_text="--http-header", with_url=""):
    """`with_url` is a script that runs first when RAUC is to install from a URL."""
    script = f"""case "$*" in
        *"install --help") exec echo {help_text} ;;
        *"install http"*) echo streamed >> trace; {with_url} ;;
    esac; exec "$@" """
    rig.table["program"] = [*sh(script), "sh", *rig.program]


@pytest.fixture
def publish(rig, site, server, tmp_path):
    async def publish(classes=("rootfs",), **options):
        await offer(server, served(site, tmp_path, rig.bundle(ROOT, classes=classes), **options))

    return publish


def assert_new(rig, entry):
    assert_succeeded(entry)
    is_whole = rig.content("B") == ROOT
    assert (is_whole, rig.running, rig.states["B"]) == (True, "B", "good")


@pytest.mark.system
async def test_a_bundle_is_streamed_once_an_outage_has_passed(
    rig, device, server, site, publish, monkeypatch
):
    monkeypatch.setattr(outage, "patience_in_outage", lambda streamed_for, timeout: 0)
    await publish(chunks=False)
    batches = -(-len(site.files["image"]) // (MIB // 2))
    site.usual, site.script = Reply(status=503), [Reply()] * (batches + 1)

    with pytest.raises(WaitError, match="begin anew"):
        await device.check()
    assert (rig.version(), device.trace, statuses(server)) == (OLD, ["streamed"], [])
    site.usual = Reply()

    assert_new(rig, await settle(device, rig))
    assert device.trace == ["streamed", "streamed", "reboot"]


@pytest.mark.system
@pytest.mark.parametrize("rig", [TrybootRig], indirect=True)
async def test_a_reboot_during_a_hold_changes_no_module(rig, device, publish):
    """A tryboot cannot be called off, so the agent goes back to the old slot."""
    probe = "test -e trace -a ! -e parked && echo driving || echo parked"
    device.add_command("car", version_command=sh(probe))
    device.settings["policy"] = {"conditions": ['eq(attributes/version,"parked")']}
    await publish()
    with pytest.raises(WaitError, match="no module meets"):
        await device.check()
    rig.reboot()
    assert rig.running == "B"

    with pytest.raises(WaitError, match="no module meets"):
        await settle(device, rig)
    assert (rig.running, rig.next) == ("A", "A")
    assert not list(device.state.glob("work/*/*/slot-on-trial"))
    (device.folder / "parked").touch()

    assert_succeeded(await settle(device, rig))
    assert (rig.running, rig.next, rig.installs) == ("B", "B", 1)


@pytest.mark.system
async def test_a_power_cut_just_as_rauc_has_armed_the_slot_skips_no_script(
    rig, device, server, site, tmp_path
):
    device.settings["policy"] = {"allow_scripts": True}
    script = Script("preinstall", f"echo on $(cat {rig.folder}/running) >> trace".encode())
    await offer(server, served(site, tmp_path, rig.bundle(ROOT)), scripts=[script])
    (hold := rig.folder / "hold").touch()
    async with in_background(device.check()):
        await eventually(lambda: rig.installs)
    rig.reboot()
    hold.unlink()
    assert rig.running == "B"

    assert_new(rig, await settle(device, rig))
    assert device.trace == ["streamed", "reboot", "on A", "reboot"]


@pytest.mark.system
async def test_rauc_gets_no_byte_that_the_index_does_not_vouch_for(rig, device, site, publish):
    await publish()
    site.by_name["image"] = Reply(body=rig.bundle(ROOT[::-1], version=NEW).ljust(2 * MIB))

    assert_failed(await settle(device, rig), Cause.INTEGRITY, "hash mismatch at byte")
    assert (rig.version(), rig.content("B")) == (OLD, "0.9")


@pytest.mark.system
@pytest.mark.parametrize("lack", ["build", "ranges", "nbd", "twin", "index"])
async def test_a_bundle_that_cannot_be_streamed_is_stored(rig, device, site, publish, lack):
    classes = ("rootfs",)
    if lack == "build":
        pose(rig, help_text="--progress")
    elif lack == "ranges":
        site.usual = Reply(start=0)
    elif lack == "nbd":
        pose(rig, with_url="""echo "LastError: failed to resolve 'nbd' netlink family"; exit 1""")
    elif lack == "index":
        site.by_name["index"] = Reply(status=404)
    else:
        rig.slot("loader").touch()
        rig.configure(slots=f"[slot.loader.0]\ndevice={rig.slot('loader')}\ntype=raw\n")
        rig.reboot()
        rig.table["irreversible"], classes = True, ("rootfs", "loader")
    await publish(classes)

    assert_new(rig, await settle(device, rig))
    assert device.trace == ["streamed"] * (lack == "nbd") + ["reboot"]


@pytest.mark.system
async def test_a_signed_bundle_that_a_web_server_still_has_is_waited_out(rig, device, tmp_path):
    """RAUC's signature check cannot tell it from the release's."""
    new, previous = b"new", b""
    while len(new) != len(previous):  # a signature's length varies by a byte or two
        new, previous = rig.bundle("new"), rig.bundle("old")
    web = WebFolder(tmp_path / "web")
    async with scripted_server() as server:
        for name, data in (web.release(NEW, gw=new) | {"files/gw.bin": previous}).items():
            server.on(f"/{name}", data)
        device.settings |= {"server": {"kind": "static", "url": server.url}, "trust": web.trust}
        with pytest.raises(WaitError, match="is not complete"):
            await device.check()
    assert (rig.installs, rig.version()) == (0, OLD)


class Digits:
    size = 10

    async def read(self, start, stop):
        return b"0123456789"[start:stop]


@pytest.mark.parametrize(
    ("path", "asked", "answer"),
    [
        ("", "bytes=0-3", (206, "bytes 0-3/10", b"0123")),
        ("", "bytes=8-20", (206, "bytes 8-9/10", b"89")),
        ("", "bytes=10-", (416, "bytes */10", b"")),
        ("", "lines=1", (416, "bytes */10", b"")),
        ("x", "bytes=0-3", (404, None, b"")),
    ],
)
async def test_the_relay_serves_ranges_of_one_path(path, asked, answer):
    async def get(url):
        async with aiohttp.request("GET", url + path, headers={"Range": asked}) as reply:
            return reply.status, reply.headers.get("Content-Range"), await reply.read()

    assert await relay(Digits(), 60, get) == answer


@pytest.mark.system
@pytest.mark.parametrize(
    ("uid", "parent", "status"), [(4242, "shell", 403), (4242, "rauc", 200), (65534, "shell", 200)]
)
async def test_the_relay_serves_no_user_but_raucs(tmp_path, uid, parent, status):
    """RAUC fetches through a child of its own, as `nobody` or as another `sandbox-user`."""
    (shell := tmp_path / parent).symlink_to("/bin/sh")
    fetch = f"setpriv --reuid={uid} {require('curl')} -qs --noproxy '*' -w ' %{{http_code}}'"

    async def get(url):
        return await run([str(shell), "-c", f"{fetch} {url}; true"], timeout=60, capture=True)

    body, _, code = (await relay(Digits(), 60, get)).stdout.rpartition(b" ")
    assert (int(code), body) == (status, b"0123456789" * (status == 200))


async def test_a_rauc_that_stops_reading_times_out():
    with pytest.raises(StepError, match="timed out"):
        await relay(Digits(), 0.01, lambda url: asyncio.Event().wait())
