"""How long commands take to start, beside an interpreter that only imports aiohttp."""

import asyncio
import socket
import statistics
import sys
import time

from tests.benchmarks.origin import open_origin
from tests.benchmarks.processes import AGENT, TIMEOUT, cost_of, running

TARGETS = {"Start to ready": 0.7, "`status`": 0.3, "`--help`": 0.15}


async def start(runs=9):
    times = {name: [] for name in ("bare", *TARGETS)}
    async with open_origin() as origin:
        with (
            origin.device() as device,
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        ):
            systemd.bind(address := str(origin.folder / "notify"))
            systemd.setblocking(False)
            agent = (*AGENT, "--config", device.write_config())
            for _ in range(runs):
                began = time.perf_counter()
                async with running(*agent, "run", env={"NOTIFY_SOCKET": address}):
                    await asyncio.wait_for(_ready(systemd), TIMEOUT)
                    times["Start to ready"].append(time.perf_counter() - began)
                    await asyncio.sleep(0.5)  # its first poll
                    times["`status`"].append((await cost_of(*agent, "status")).seconds)
                times["`--help`"].append((await cost_of(*AGENT, "--help")).seconds)
                times["bare"].append(
                    (await cost_of(sys.executable, "-c", "import aiohttp")).seconds
                )
    median = {name: statistics.median(seconds) for name, seconds in times.items()}
    rows = [
        (name, f"at most {limit} s", f"{median[name]:.2f} s", median[name] <= limit)
        for name, limit in TARGETS.items()
    ]
    return [*rows, ('`python -c "import aiohttp"`', "", f"{median['bare']:.2f} s", None)]


async def _ready(systemd):
    while await asyncio.get_running_loop().sock_recv(systemd, 4096) != b"READY=1":
        pass
