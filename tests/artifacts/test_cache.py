"""What the cache keeps, proves and removes."""

import os
from dataclasses import replace

import pytest

from agent.artifacts import cache as cache_module
from agent.artifacts.cache import Cache
from agent.domain.errors import Cause, NoSpaceError, TransientError, TryLaterError, UpdateError
from tests.artifacts.site import KIB, MIB, QUICK, Reply
from tests.support.disks import tmpfs


async def fetch_a_part(site, fetch, artifact, size):
    site.script = [Reply(drop_after=size), *[Reply(status=503)] * QUICK.attempts]
    with pytest.raises(TransientError):
        await fetch(artifact)


def rot(path, *, keep_stamp):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"rot")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + (0 if keep_stamp else 10**9)))


async def test_one_content_under_many_names_is_fetched_once(site, fetch, folder):
    artifact = site.add()
    await fetch(*(replace(artifact, filename=f"{n}.bin") for n in range(50)))
    await fetch(artifact)
    assert site.offsets == [0]
    assert [path.name for path in folder.iterdir()] == [str(artifact.digest)]


@pytest.mark.parametrize("exists", [False, True])
async def test_the_folder_is_private(site, fetch, folder, exists):
    if exists:
        folder.mkdir(0o755)
    await fetch(site.add())
    assert folder.stat().st_mode & 0o777 == 0o700


async def test_progress_rises_to_the_size_and_is_told_once_for_a_cached_file(site, fetch):
    artifact, first, second = site.add(3 * MIB), [], []
    await fetch(artifact, on_progress=lambda _, held: first.append(held))
    await fetch(artifact, on_progress=lambda *told: second.append(told))
    assert (first[0], first[-1], first) == (0, artifact.size, sorted(first))
    assert second == [(artifact, artifact.size)]


async def test_missing_bytes_leaves_out_what_is_held(site, fetch, folder):
    whole, part, absent = site.add(1000), site.add(1000), site.add(1000)
    wanted = [whole, part, replace(absent, size=None), absent, absent]
    assert await Cache(folder).missing_bytes(wanted) == 3000
    assert not folder.exists()
    await fetch(whole)
    await fetch_a_part(site, fetch, part, 400)
    assert await Cache(folder).missing_bytes(wanted) == 1600


async def test_a_rotted_file_is_fetched_again(site, fetch, folder):
    await fetch(artifact := site.add())
    rot(folder / str(artifact.digest), keep_stamp=True)
    await fetch(artifact)
    assert site.offsets == [0, 0]


async def test_an_old_proof_does_not_hide_rot_from_a_fetch(site, source, folder, monkeypatch):
    cache, artifact = Cache(folder), site.add()
    await cache.fetch([artifact], source, QUICK)
    rot(await cache.verified(artifact), keep_stamp=True)
    monkeypatch.setattr(cache_module, "_PROOF_AGE", 0)
    await cache.fetch([artifact], source, QUICK)
    assert site.offsets == [0, 0]


@pytest.mark.parametrize("restarted", [False, True])
async def test_a_rotted_file_is_never_handed_out(site, source, folder, restarted):
    cache, artifact = Cache(folder), site.add()
    await cache.fetch([artifact], source, QUICK)
    rot(path := await cache.verified(artifact), keep_stamp=restarted)
    for fault in ("SHA-256 hash mismatch", "not in the cache"):
        with pytest.raises(UpdateError, match=f"file0.bin: .*{fault}") as raised:
            await (Cache(folder) if restarted else cache).verified(artifact)
        assert raised.value.cause is Cause.INTEGRITY
        assert not path.exists()


async def test_an_unchanged_file_is_hashed_only_on_its_way_in(site, source, folder, monkeypatch):
    cache, artifact = Cache(folder), site.add()
    monkeypatch.setattr(cache_module, "_has_digest", lambda *_: pytest.fail("hashed again"))
    await cache.fetch([artifact], source, QUICK)
    assert await cache.verified(artifact) == folder / str(artifact.digest)


async def test_pruning_keeps_only_what_is_wanted_and_ours_alone(site, fetch, folder, tmp_path):
    kept, linked, old, kept_part, old_part = (site.add() for _ in range(5))
    await fetch(kept, linked, old)
    for artifact in (kept_part, old_part):
        await fetch_a_part(site, fetch, artifact, KIB)
    (folder / "stray" / "folder").mkdir(parents=True)
    os.link(folder / str(linked.digest), tmp_path / "installed")
    await Cache(folder).prune([kept.digest, linked.digest, kept_part.digest])
    assert {path.stem for path in folder.iterdir()} == {str(kept.digest), str(kept_part.digest)}
    assert (tmp_path / "installed").read_bytes() == site.files[linked.filename]
    await fetch(kept_part)
    assert site.offsets[-1] == KIB


async def test_pruning_nothing_writes_nothing(site, fetch, folder):
    await Cache(folder).prune([])
    assert not folder.exists()
    await fetch(artifact := site.add())
    before = folder.stat().st_ctime_ns
    await Cache(folder).prune([artifact.digest])
    assert folder.stat().st_ctime_ns == before


async def test_a_file_larger_than_the_disk_is_refused_before_any_request(site, fetch):
    with pytest.raises(NoSpaceError, match=rf"{10**17} bytes needed, \d+ bytes free"):
        await fetch(replace(site.add(), size=10**17))
    assert site.offsets == []


async def test_an_unusable_folder_is_named(site, fetch, folder):
    folder.write_text("a file")
    with pytest.raises(TryLaterError, match=f"cannot use the cache {folder}"):
        await fetch(site.add())


async def test_nothing_blocks_the_event_loop(site, source, folder, no_blocking):
    artifacts = [site.add(6 * MIB), replace(site.add(), size=None)]
    site.script = [Reply(drop_after=KIB), Reply(body=b"wrong")]
    await Cache(folder).fetch(artifacts, source, QUICK)
    cache = Cache(folder)
    assert await cache.missing_bytes(artifacts) == 0
    await cache.verified(artifacts[0])
    await cache.prune([])
    assert list(folder.iterdir()) == []


@pytest.fixture
def small_disk(folder):
    with tmpfs(folder, "8m"):
        yield folder


@pytest.mark.system
async def test_a_disk_that_fills_midway_keeps_the_data_for_later(site, fetch, small_disk):
    artifact, filler = site.add(6 * MIB), small_disk / "filler"

    def fill(*_):
        if not filler.exists():
            filler.write_bytes(bytes(5 * MIB))

    with pytest.raises(NoSpaceError, match=r"\d{7} bytes needed, \d+ bytes free"):
        await fetch(artifact, on_progress=fill)
    filler.unlink()
    await fetch(artifact)
    assert site.offsets[-1] >= MIB


@pytest.mark.system
async def test_a_file_of_unknown_size_leaves_room_on_the_disk(site, fetch, small_disk):
    with pytest.raises(NoSpaceError):
        await fetch(replace(site.add(12 * MIB), size=None))
    (small_disk / "journal").write_bytes(bytes(256 * KIB))
    assert sum(path.stat().st_size for path in small_disk.glob("*.part")) >= 6 * MIB
