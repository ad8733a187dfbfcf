"""The daemon with nothing to do, polling over HTTPS, beside an idle swupdate."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import pairwise

from agent.config.server import ServerConfig
from tests.benchmarks.origin import open_origin
from tests.benchmarks.processes import (
    AGENT,
    MB,
    MIB,
    TIMEOUT,
    agent_after,
    cost_of,
    cpu_seconds,
    family,
    figure,
    megabytes,
    running,
)
from tests.support.swu import BOARD, REVISION, Certificate
from tests.support.tools import require

INTERVAL = 10
DEFAULT_INTERVAL = ServerConfig.model_fields["poll_interval"].default
# The client's own limit of 95 writes a minute would stretch 5,000 polls over an hour.
UNLIMITED = agent_after("import agent.backends.soup.api as api; api._under = lambda _: None")


async def idle(polls=3):
    async def watch(origin, pid):
        """From just after one poll to just after a later one."""
        await _after_polls(origin, 1, settle=1)
        start, before = time.monotonic(), (cpu_seconds(pid), figure(pid, "io", "write_bytes"))
        asked = len(origin.server.requests)
        await _after_polls(origin, polls, settle=1)
        share = (cpu_seconds(pid) - before[0]) / (time.monotonic() - start)
        written = figure(pid, "io", "write_bytes") - before[1]
        return figure(pid, "status", "VmRSS"), share, written, len(origin.server.requests) - asked

    async def fresh():
        async with open_origin() as origin, _daemon(origin, INTERVAL) as (_, pid):
            return await watch(origin, pid)

    async def used():
        async with open_origin() as origin, AsyncExitStack() as stack:
            url = stack.enter_context(origin.nginx(secure=True))
            recipe = await origin.publish({"gw": origin.random_file("payload", 100 * MIB)}, url)
            with origin.succeeding(recipe):
                device, pid = await stack.enter_async_context(_daemon(origin, INTERVAL))
                await origin.server.until(lambda: origin.server.final_reports)
            await asyncio.sleep(2)  # past the poll that follows the final report
            watched = await watch(origin, pid)
            await cost_of(*AGENT, "--config", device.config, "status")
            return watched, figure(pid, "status", "VmRSS")

    async def between_polls():
        async with open_origin() as origin, _daemon(origin, DEFAULT_INTERVAL) as (_, pid):
            await _after_polls(origin, 1, settle=2)
            before = cpu_seconds(pid)
            await asyncio.sleep(polls * INTERVAL)
            return (cpu_seconds(pid) - before) / (polls * INTERVAL)

    new, (updated, asked), resting, peer = await asyncio.gather(
        fresh(), used(), between_polls(), _idle_swupdate()
    )
    sizes, shares, written, requests = zip(new, updated, strict=True)
    poll = max(shares) * INTERVAL
    share = resting + poll / DEFAULT_INTERVAL
    stages = ("new", "after an update", "after an update and a `status`")
    what = "Idle daemon, new and after an update"
    return [
        *(
            (f"Idle daemon, {stage}: RSS", "at most 55 MB", megabytes(size), size <= 55 * MB)
            for stage, size in zip(stages, (*sizes, asked), strict=True)
        ),
        (
            "Idle daemon: CPU at the default poll interval",
            "at most 0.1%",
            f"{share:.4%} ({poll * 1000:.0f} ms a poll, and {resting:.4%} between polls)",
            share <= 0.001,
        ),
        (
            f"{what}: bytes written and requests in {2 * polls} polls",
            "none, and one a poll",
            f"{sum(written)} and {sum(requests)}",
            (sum(written), sum(requests)) == (0, 2 * polls),
        ),
        ("Idle `swupdate` with its hawkBit client", "", peer, None),
    ]


async def polls(count=5000, stretches=3):
    """Several stretches, since only a leak grows in each of them."""
    async with open_origin() as origin, _daemon(origin, 0.001, UNLIMITED) as (_, pid):
        sizes, written = [], []
        for number in (1, *[count] * stretches):
            await _after_polls(origin, number)
            sizes.append(figure(pid, "status", "VmRSS"))
            written.append(figure(pid, "io", "write_bytes"))
    words = f"{', '.join(map(megabytes, sizes))}; {written[-1] - written[0]} bytes written"
    flat = all(later - earlier <= MB / 2 for earlier, later in pairwise(sizes))
    what = f"RSS after the first poll, and after each {count:,} more"
    return [(what, "no growth (under 0.5 MB)", words, flat and written[0] == written[-1])]


async def _after_polls(origin, count, settle=0):
    reports = origin.server.system_reports
    reports.clear()  # the simulator keeps only the last 10,000
    await origin.server.until(lambda: len(reports) >= count, TIMEOUT)
    await asyncio.sleep(settle)


@asynccontextmanager
async def _daemon(origin, interval, command=AGENT):
    # No connection outlasts a real poll interval, so each request gets a new one.
    proxy = f"keepalive_timeout 0; location / {{ proxy_pass {origin.server.url}; }}"
    with origin.nginx(proxy, secure=True) as url, origin.device() as device:
        server = device.settings["server"]
        server |= {"url": url, "ca_file": origin.ca_file, "poll_interval": interval}
        server["auth"]["token_url"] = origin.server.token_url.replace(origin.server.url, url)
        async with running(*command, "--config", device.write_config(), "run") as process:
            yield device, process.pid


async def _idle_swupdate():
    async with open_origin() as origin:
        log, sockets = origin.folder / "polls.log", str(origin.folder)
        nothing = """return 200 '{"config": {"polling": {"sleep": "00:00:10"}}}';"""
        key = Certificate(origin.folder / "swu").path
        with origin.nginx(f"access_log {log}; {nothing}", secure=True) as url:
            argv = (require("swupdate"), "-k", key, "-H", f"{BOARD}:{REVISION}")
            client = f"-t default -i gw -u {url} --nocheckcert"
            env = {"TMPDIR": sockets, "RUNTIME_DIRECTORY": sockets}
            async with running(*argv, "-u", client, env=env) as process:
                await origin.server.until(lambda: log.read_text().count("GET") >= 3)
                members = family(process.pid)
                largest = max(figure(pid, "status", "VmRSS") for pid in members)
                shared = sum(figure(pid, "smaps_rollup", "Pss") for pid in members)
    return (
        f"{megabytes(shared)} PSS of {len(members)} processes; "
        f"the largest has {megabytes(largest)} RSS"
    )
