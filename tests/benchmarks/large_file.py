"""One large artifact, from nginx to a durable file: beside curl and swupdate, and in memory."""

import asyncio
import os
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from agent.domain.text import describe_size
from agent.simulator.drafts import measure
from tests.benchmarks.origin import open_origin
from tests.benchmarks.processes import (
    AGENT,
    GIB,
    MB,
    MIB,
    compare,
    cost_of,
    cost_of_update,
    megabytes,
)
from tests.support.swu import BOARD, REVISION, Certificate
from tests.support.tools import require

PAIRS = 9


async def throughput(size=GIB, pairs=PAIRS):
    async with open_origin() as origin:
        payload, rows, written = origin.random_file("payload", size), [], 0
        for scheme in ("HTTP", "HTTPS"):
            secure = scheme == "HTTPS"
            with origin.nginx(secure=secure) as url:
                recipe = await origin.publish({"gw": payload}, url)
                ours, curls = [], []
                for _ in range(pairs):
                    curls.append(await _curl(origin, f"{url}/{payload.name}"))
                    ours.append(await _update(origin, recipe, size, secure=secure))
            written = max(written, *(cost.written for cost in ours))
            ratio, words = compare(ours, curls)
            what = f"{describe_size(size)} over {scheme}, beside `curl` + `sync`"
            rows.append((what, "at most 1.1 x", words, ratio <= 1.1))
    assert written >= size, "this file system counts no writes; set TMPDIR to a disk"
    words = f"{written / size:.4f} x"
    return [*rows, ("Bytes written for that", "at most 1.05 x", words, written <= 1.05 * size)]


async def beside_swupdate(size=GIB, pairs=PAIRS):
    async with open_origin() as origin:
        payload = origin.random_file("payload", size)
        swupdate = _Swupdate(origin, payload)
        once, resident, theirs, bare = [], [], [], []
        with origin.nginx() as url:
            recipe = await origin.publish({"gw": payload}, url)
            for _ in range(pairs):
                once.append(await _update(origin, recipe, size, secure=False))
                theirs.append(await swupdate.install(url))
                resident.append(await _update_by_daemon(origin, recipe, size))
                bare.append(await _bare_write(origin, payload))
    rows, beside = [], "beside `swupdate -d` + `sync`"
    for how, costs in (("`run --once`", once), ("`check` with the daemon running", resident)):
        ratio, words = compare(costs, theirs)
        what = f"{describe_size(size)} over HTTP by {how}, {beside}"
        rows.append((what, "at most 0.5 x", words, ratio <= 0.5))
    return [
        *rows,
        (f"The disk alone (`dd` + `sync`), {beside}", "", compare(bare, theirs)[1], None),
        ("Peak RSS of `swupdate`", "", megabytes(max(cost.peak for cost in theirs)), None),
    ]


async def memory(sizes=(100 * MIB, GIB, 4 * GIB)):
    peaks = []
    async with open_origin() as origin:
        with origin.nginx(secure=True) as url:
            for size in sizes:
                with (origin.files / "zeros").open("wb") as file:
                    file.truncate(size)
                recipe = await origin.publish({"gw": origin.files / "zeros"}, url)
                peaks.append((await _update(origin, recipe, size, secure=True)).peak)
            files = {i: origin.random_file(i, 64 * MIB) for i in ("gw", *"abcdefg")}
            recipe = await origin.publish(files, url)
            several = (await _update(origin, recipe, 64 * MIB, files, secure=True)).peak
    what = f"Peak RSS at {', '.join(map(describe_size, sizes))}, over HTTPS"
    met = max(peaks) <= min(75 * MB, 1.1 * min(peaks))
    return [
        (what, "within 10%, at most 75 MB", ", ".join(map(megabytes, peaks)), met),
        ("The same, 8 x 64 MiB at once", "at most 75 MB", megabytes(several), several <= 75 * MB),
    ]


async def _update(origin, recipe, size, module_ids=("gw",), *, secure):
    with origin.device(module_ids) as device, origin.succeeding(recipe):
        if secure:
            device.settings["server"]["ca_file"] = origin.ca_file
        await _let_disk_settle()
        cost = await cost_of_update(device)
        assert device.path("gw").stat().st_size == size
        return cost


async def _update_by_daemon(origin, recipe, size):
    """Its first update, up to the end of the command that asks for it."""
    origin.server.withdraw()
    reports = origin.server.system_reports
    earlier = len(reports)
    with origin.device() as device:
        async with device.daemon() as daemon:
            await origin.server.until(lambda: len(reports) > earlier)
            await _let_disk_settle()
            with origin.succeeding(recipe):
                before = _cpu_so_far(daemon.pid)
                cost = await cost_of(*AGENT, "--config", device.config, "check")
            assert device.path("gw").stat().st_size == size
            return replace(cost, cpu=cost.cpu + _cpu_so_far(daemon.pid) - before)


def _cpu_so_far(pid):
    """With its ended threads and children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


async def _let_disk_settle():
    """The run before has just deleted a large file, and its blocks and pages are still going."""
    os.sync()
    await asyncio.sleep(2)


async def _curl(origin, url):
    target = origin.folder / "target"
    curl = (require("curl"), "-qsSf", "--noproxy", "*", "--cacert", origin.ca_file)
    return await _synced(target, *curl, "-o", target, url)


async def _bare_write(origin, payload):
    """No network and no hash. `nocache` starts the write-back early, as the agent does."""
    target = origin.folder / "target"
    return await _synced(target, "dd", f"if={payload}", f"of={target}", "bs=1M", "oflag=nocache")


async def _synced(target, *argv, env=None):
    await _let_disk_settle()
    cost = await cost_of("sh", "-c", '"$@" && sync "$0"', target, *argv, env=env)
    target.unlink()
    return cost


class _Swupdate:
    """At its fastest: the signed image is hashed as it streams to its target, with no copy."""

    def __init__(self, origin, payload):
        self._target = origin.folder / "target"
        self._certificate = Certificate(origin.folder / "swu")
        self._size, digest = measure(payload)
        description = f"""software = {{
            version = "2.0";
            hardware-compatibility = [ "{REVISION}" ];
            files = ( {{
                filename = "{payload.name}"; sha256 = "{digest}";
                path = "{self._target}"; installed-directly = true;
            }} );
        }};""".encode()
        (origin.files / "sw-description").write_bytes(description)
        (origin.files / "sw-description.sig").write_bytes(self._certificate.sign(description))
        subprocess.run(
            [require("cpio"), "--quiet", "-o", "-H", "newc", "-F", "update.swu"],
            input=f"sw-description\nsw-description.sig\n{payload.name}\n".encode(),
            cwd=origin.files,
            check=True,
        )

    async def install(self, url):
        sockets = Path(tempfile.mkdtemp(dir=self._target.parent))
        argv = (require("swupdate"), "-k", self._certificate.path, "-H", f"{BOARD}:{REVISION}")
        env = {"TMPDIR": str(sockets), "RUNTIME_DIRECTORY": str(sockets)}
        cost = await _synced(self._target, *argv, "-d", f"-u {url}/update.swu", env=env)
        shutil.rmtree(sockets)
        assert cost.written >= self._size, "swupdate did not write the whole file"
        return cost
