"""Measures the figures in the manual. Exits with 1 if a target is missed."""

import asyncio
import compileall
import inspect
import os
import platform
import sys
import time
from functools import partial
from pathlib import Path

import click

import agent
from tests.benchmarks import (
    asleep,
    chunks,
    deltas,
    fleet,
    idle,
    large_file,
    many_files,
    recipes,
    side_by_side,
    start,
    stream,
)

# Each returns rows: what was measured, the target, the result, and whether it is met (or None).
BENCHMARKS = {
    "throughput": large_file.throughput,
    "swupdate": large_file.beside_swupdate,
    "memory": large_file.memory,
    "idle": idle.idle,
    "asleep": asleep.asleep,
    "polls": idle.polls,
    "start": start.start,
    "latency": many_files.latency,
    "modules": many_files.modules,
    "modules-parallel": many_files.modules_side_by_side,
    "flashes": side_by_side.flashes,
    "recipes": recipes.dry_run,
    "drops": many_files.drops,
    "fleet": fleet.measure,
    "deltas": deltas.measure,
    "chunks-ext4": partial(chunks.debian, "ext4"),
    "chunks-tar": partial(chunks.debian, "tar"),
    "chunks-random": chunks.random_bytes,
    "chunks-memory": chunks.memory,
    "zchunk": chunks.zchunk,
    "stream": stream.measure_stream,
}
VERDICTS = {True: "yes", False: "**no**", None: ""}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(names):
    # As in an installed package; PYTHONDONTWRITEBYTECODE would add the compiler to every start.
    compileall.compile_dir(Path(agent.__file__).parent, quiet=1)
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {_load()}\n")
    print("| Measure | Target | Result | Met |\n|---|---|---|---|", flush=True)
    verdicts, began = [], time.monotonic()
    for name in names or BENCHMARKS:
        rows = BENCHMARKS[name]()
        for *cells, met in asyncio.run(rows) if inspect.iscoroutine(rows) else rows:
            print(f"| {' | '.join(cells)} | {VERDICTS[met]} |", flush=True)
            verdicts.append(met)
    print(f"\n{time.monotonic() - began:.0f} s, {_load()}")
    sys.exit(False in verdicts)


def _load():
    return "load {:.1f} (1 min), {:.1f} (5 min)".format(*os.getloadavg())


main(prog_name="python -m tests.benchmarks")
