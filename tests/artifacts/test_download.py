"""Bad links and bad servers."""

import asyncio
import gzip
import hashlib
import time
from dataclasses import replace

import pytest

from agent.artifacts.cache import MAX_PARALLEL
from agent.domain.errors import Cause, TransientError, UpdateError
from agent.domain.recipe import Digest
from agent.host.retry import RetryPolicy
from tests.artifacts.site import KIB, MIB, Reply, open_source, until

GZIP = "Content-Encoding: gzip\r\n"


async def test_thirty_drops_with_progress_cost_no_byte_twice(site, fetch):
    artifact = site.add(310 * KIB)
    site.usual = Reply(drop_after=10 * KIB)
    await fetch(artifact)
    assert (len(site.offsets), site.sent) == (31, artifact.size)


@pytest.mark.parametrize("start", [0, 1000, 200 * KIB], ids=["200", "earlier", "later"])
async def test_a_resume_from_another_offset_gives_the_right_bytes(site, fetch, start):
    site.script = [Reply(drop_after=100 * KIB), Reply(start=start)]
    await fetch(site.add())
    assert site.offsets[:2] == [0, 100 * KIB]


async def test_a_server_without_range_that_always_drops_is_given_up(site, fetch):
    site.usual = Reply(start=0, drop_after=100 * KIB)
    with pytest.raises(TransientError):
        await fetch(site.add())
    assert len(site.offsets) == 4


async def test_a_silent_connection_is_resumed(site, fetch, tmp_path):
    site.script = [Reply(stall_after=5000)]
    async with open_source(site.url, tmp_path, stall_timeout=0.3) as source:
        await fetch(site.add(), source=source, retry=RetryPolicy(0.001, 0.005, 50))
    assert 5000 in site.offsets


async def test_a_slow_connection_is_left_alone_and_reaches_the_disk(site, fetch, folder):
    artifact = site.add()
    site.usual = Reply(pause=0.02, piece=10)
    fetching = asyncio.create_task(fetch(artifact))
    await until(lambda: any(path.stat().st_size for path in folder.glob("*.part")))
    fetching.cancel()
    await asyncio.wait([fetching])
    assert site.offsets == [0]


async def test_a_missing_file_gets_three_spaced_tries(site, fetch, folder):
    site.usual = Reply(status=404)
    began = time.monotonic()
    with pytest.raises(UpdateError, match=r"file0\.bin.*404") as raised:
        await fetch(site.add(), retry=RetryPolicy(0.05, 0.05, 100))
    assert time.monotonic() - began >= 0.1
    assert (raised.value.cause, len(site.offsets)) == (Cause.DOWNLOAD, 3)
    assert list(folder.iterdir()) == []


async def test_a_refusal_stays_a_refusal_when_the_retries_run_out_first(site, fetch):
    site.usual = Reply(status=404)
    with pytest.raises(UpdateError):
        await fetch(site.add(), retry=RetryPolicy(0.001, 0.001, 1))


async def test_refusals_between_progress_do_not_add_up(site, fetch):
    site.script = [Reply(drop_after=1000), Reply(status=403)] * 5
    await fetch(site.add())
    assert site.sent == 300 * KIB


async def test_a_link_that_expires_in_a_pause_is_renewed_and_the_data_kept(site, fetch):
    artifact = site.add()
    redirect = Reply(status=302, headers=f"Location: {artifact.url}\r\n")
    site.script = [redirect, Reply(drop_after=1000), redirect, Reply(status=403), redirect]
    await fetch(artifact)
    assert site.sent == artifact.size


async def test_a_tarball_labelled_as_gzip_encoded_stays_packed(site, fetch):
    site.usual = Reply(headers=GZIP)
    await fetch(site.add(content=gzip.compress(b"tar" * 1000)))
    assert site.offsets == [0]


@pytest.mark.parametrize("size", [3 * MIB, None])
async def test_a_file_that_the_server_compressed_is_decoded(site, fetch, size):
    artifact = site.add(content=b"tar" * MIB)
    packed = Reply(body=gzip.compress(b"tar" * MIB), headers=GZIP)
    site.script, site.usual = [packed, replace(packed, drop_after=2000)], packed
    await fetch(replace(artifact, size=size))
    assert site.offsets == [0, 0, 0]


WRONG = {
    "SHA-256 hash mismatch": bytes(300 * KIB),
    "size mismatch: expected": bytes(KIB),
    "size mismatch: more than": bytes(48 * MIB),
}


@pytest.mark.parametrize("fault", WRONG)
async def test_wrong_bytes_once_are_fetched_again_from_zero(site, fetch, fault):
    site.script = [Reply(body=WRONG[fault])]
    await fetch(site.add())
    assert site.offsets == [0, 0]


@pytest.mark.parametrize("fault", WRONG)
async def test_wrong_bytes_twice_fail_and_leave_nothing(site, fetch, folder, fault):
    site.usual = Reply(body=WRONG[fault])
    with pytest.raises(UpdateError, match=f"file0.bin: {fault}") as raised:
        await fetch(site.add())
    assert (raised.value.cause, site.offsets) == (Cause.INTEGRITY, [0, 0])
    assert site.sent < 48 * MIB
    assert list(folder.iterdir()) == []


async def test_a_wrong_beginning_from_an_earlier_reply_is_replaced(site, fetch):
    site.script = [Reply(body=bytes(300 * KIB), drop_after=1000)]
    await fetch(site.add())
    assert site.offsets == [0, 1000, 0]


async def test_a_partial_file_longer_than_the_real_one_is_replaced(site, fetch):
    site.script = [Reply(body=bytes(MIB), drop_after=400 * KIB)]
    await fetch(replace(site.add(), size=None))
    assert site.offsets[1:] == [400 * KIB, 0, 0]


async def test_a_whole_file_whose_reply_broke_at_the_end_is_used(site, fetch):
    artifact = site.add()
    site.usual = Reply(body=site.files[artifact.filename] + b"x", drop_after=artifact.size)
    await fetch(replace(artifact, size=None))
    assert site.offsets == [0]


async def test_empty_files_and_sha1_digests_work(site, fetch):
    sha1 = Digest("sha1", hashlib.sha1(b"old").hexdigest())
    await fetch(site.add(0), replace(site.add(content=b"old"), digest=sha1))
    assert site.sent == 3


async def test_eight_downloads_run_at_a_time(site, fetch):
    site.usual = Reply(stall_after=1)
    started = set()
    artifacts = [site.add(100) for _ in range(20)]
    fetching = asyncio.create_task(fetch(*artifacts, on_progress=lambda a, _: started.add(a)))
    await until(lambda: site.sent >= MAX_PARALLEL)
    fetching.cancel()
    await asyncio.wait([fetching])
    assert len(started) == MAX_PARALLEL == 8


async def test_one_failure_stops_the_others_and_comes_out_plain(site, fetch):
    site.script, site.usual = [Reply(stall_after=1)] * 2, Reply(status=404)
    with pytest.raises(UpdateError):
        await fetch(site.add(), site.add(), site.add())
    await until(lambda: all(task.done() for task in site.connections))


async def test_the_bandwidth_limit_covers_all_downloads_together(site, fetch):
    artifacts = [site.add(100 * KIB) for _ in range(4)]
    began = time.monotonic()
    await fetch(*artifacts, bandwidth_limit=800 * KIB)
    assert time.monotonic() - began >= 0.49
