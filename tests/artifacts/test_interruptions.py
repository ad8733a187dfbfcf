"""Cancellations, kills and power cuts in the middle of a download."""

import asyncio
import errno
import os
import sys
import time
from pathlib import Path

import pytest

from agent.artifacts.cache import Cache
from agent.domain.errors import NoSpaceError, TryLaterError
from agent.host.files import hash_of
from tests.artifacts.site import KIB, MIB, QUICK, Reply, until

CHILD = """
import asyncio, os, pathlib, signal
from agent.artifacts.cache import Cache
from agent.domain.recipe import Artifact, Digest
from tests.artifacts.site import QUICK, open_source

def die(artifact, held):
    if held >= {limit}:
        os.kill(os.getpid(), signal.SIGKILL)

async def main(folder):
    async with open_source({url!r}, folder.parent) as source:
        await Cache(folder).fetch([{artifact!r}], source, QUICK, on_progress=die)

asyncio.run(main(pathlib.Path({folder!r})))
"""


async def cancel_at(site, fetch, artifact, size, **reply):
    site.script, held = [Reply(stall_after=size, **reply)], [0]
    fetching = asyncio.create_task(fetch(artifact, on_progress=lambda _, n: held.append(n)))
    await until(lambda: held[-1] == size)
    while not fetching.done():  # an impatient caller cancels again and again
        fetching.cancel()
        await asyncio.sleep(0)
    assert fetching.cancelled()


async def test_a_cancellation_keeps_every_byte_and_closes_the_files(site, fetch, folder):
    artifact = site.add(3 * MIB)
    await cancel_at(site, fetch, artifact, MIB + 5)
    assert not [fd for fd in Path("/proc/self/fd").iterdir() if fd.resolve().parent == folder]
    await fetch(artifact)
    assert site.offsets == [0, MIB + 5]


async def test_a_kill_costs_less_than_16_mib(site, fetch, folder):
    artifact = site.add(48 * MIB)
    program = CHILD.format(url=site.url, artifact=artifact, folder=str(folder), limit=28 * MIB)
    root = Path(__file__).parents[2]
    child = await asyncio.create_subprocess_exec(sys.executable, "-c", program, cwd=root)
    assert await child.wait() == -9
    await fetch(artifact)
    assert site.offsets[1] >= 24 * MIB
    assert site.sent <= artifact.size + 16 * MIB


@pytest.mark.parametrize("tail", [b"\0", b"\xa5", b""], ids=["zeroes", "garbage", "lost"])
async def test_a_power_cut_at_the_worst_moment_costs_less_than_16_mib(
    site, source, fetch, folder, monkeypatch, tail
):
    """The disk is slow, and only what a finished fsync covered survives."""
    artifact, durable, cuts, fsync = site.add(40 * MIB), {}, [], os.fsync

    def slow_fsync(descriptor):
        size = os.fstat(descriptor).st_size
        time.sleep(0.02)
        fsync(descriptor)
        durable[Path(f"/proc/self/fd/{descriptor}").resolve().suffix] = size

    def note(_, held):
        cuts.append((held, dict(durable)))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", slow_fsync)
        site.script = [Reply(stall_after=36 * MIB)]
        fetching = asyncio.create_task(fetch(artifact, on_progress=note))
        await until(lambda: cuts and cuts[-1][0] == 36 * MIB)
        fetching.cancel()
        await asyncio.wait([fetching])
    late = [cut for cut in cuts if cut[0] > 20 * MIB]
    held, survived = max(late, key=lambda cut: cut[0] - cut[1].get(".part", 0))
    for path in folder.iterdir():
        data, kept = path.read_bytes(), survived.get(path.suffix, 0)
        path.write_bytes(data[:kept] + tail * (len(data) - kept))
    await fetch(artifact)
    assert len(site.offsets) == 2
    assert 0 < held - site.offsets[1] <= 16 * MIB


async def test_rot_in_a_partial_file_costs_only_what_follows_it(site, fetch, folder):
    artifact = site.add(8 * MIB)
    await cancel_at(site, fetch, artifact, 7 * MIB)
    with next(folder.glob("*.part")).open("r+b") as file:
        file.seek(5 * MIB)
        file.write(b"rot")
    await fetch(artifact)
    assert len(site.offsets) == 2
    assert 3 * MIB <= site.offsets[1] <= 5 * MIB


@pytest.mark.parametrize("lost", ["*.part", "*.marks"])
async def test_a_partial_file_and_its_marks_are_of_no_use_alone(site, fetch, folder, lost):
    artifact = site.add()
    await cancel_at(site, fetch, artifact, KIB)
    next(folder.glob(lost)).unlink()
    await fetch(artifact)
    assert site.offsets == [0, 0]


async def test_a_partial_file_in_the_first_stored_format_is_resumed(site, fetch, folder):
    artifact = site.add(content=b"abcdef")
    folder.mkdir()
    (folder / f"{artifact.digest}.part").write_bytes(b"abc")
    mark = bytes.fromhex("0000000000000003ba7816bf8f01cfea414140de5dae2223")
    (folder / f"{artifact.digest}.marks").write_bytes(mark)
    await fetch(artifact)
    assert site.offsets == [3]


async def test_writes_that_fall_short_are_completed(site, fetch, folder, monkeypatch):
    def short(descriptor, chunks, offset):
        data = b"".join(chunks)
        return os.pwrite(descriptor, data[: len(data) // 2 + 1], offset)

    monkeypatch.setattr(os, "pwritev", short)
    artifact = site.add(3 * MIB)
    await fetch(artifact)
    assert hash_of(folder / str(artifact.digest)) == artifact.digest.hex


@pytest.mark.parametrize("call", ["pwritev", "fsync"])
@pytest.mark.parametrize(
    ("number", "expected"), [(errno.ENOSPC, NoSpaceError), (errno.EIO, TryLaterError)]
)
async def test_a_disk_error_publishes_nothing_and_is_worth_another_try(
    site, source, fetch, folder, monkeypatch, call, number, expected
):
    artifact, real, failed = site.add(8 * MIB), getattr(os, call), []

    def fail_once(descriptor, *arguments):
        if not failed and os.fstat(descriptor).st_size > 3 * MIB:
            failed.append(True)
            raise OSError(number, os.strerror(number))
        return real(descriptor, *arguments)

    monkeypatch.setattr(os, call, fail_once)
    with pytest.raises(expected):
        await Cache(folder).fetch([artifact], source, QUICK)
    assert not (folder / str(artifact.digest)).exists()
    await fetch(artifact)
    assert 0 not in site.offsets[1:]
