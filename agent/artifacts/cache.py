"""Artifacts on disk, named by their content, so that one file for many modules is fetched once."""

import asyncio
import errno
import hashlib
import os
import stat
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from agent.artifacts.bandwidth import Pacer
from agent.artifacts.deltas import Deltas
from agent.artifacts.download import HASH_NAMES, Download, Link
from agent.artifacts.partial import DATA_SUFFIX, MARKS_SUFFIX, MIB, remove_download
from agent.artifacts.shortcuts import Installed, fault_of
from agent.artifacts.threads import in_thread, stoppable
from agent.domain.backend import ArtifactSource
from agent.domain.errors import Cause, TryLaterError, UpdateError
from agent.domain.recipe import Artifact, Digest
from agent.host.files import Stamp, make_folder, remove, stamp_of, sync_path
from agent.host.logs import log
from agent.host.retry import RetryPolicy
from agent.host.space import is_disk_full, no_space, require_space
from agent.host.tasks import for_each

MAX_PARALLEL = 8
_BATCH_MEMORY = 2 * MIB
# Rot leaves a file's stamp alone, so `fetch` does not rely on an older proof than this (seconds).
_PROOF_AGE = 600


class Cache:
    """A file under its final name was whole and right when it got that name."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._proofs: dict[Digest, tuple[Stamp, float]] = {}
        self._changing = asyncio.Lock()

    def path(self, artifact: Artifact) -> Path:
        """Where it is, or will be. This proves nothing."""
        return self._folder / str(artifact.digest)

    def forget_proofs(self) -> None:
        """From now on, trust only hashes that are taken anew."""
        self._proofs = {}

    async def missing_bytes(self, artifacts: Iterable[Artifact]) -> int:
        """What `fetch` would add to the disk. An artifact of unknown size counts as nothing."""
        with self._disk_errors():
            return await asyncio.to_thread(self._missing, _distinct(artifacts))

    async def fetch(
        self,
        artifacts: Iterable[Artifact],
        source: ArtifactSource,
        retry: RetryPolicy,
        *,
        bandwidth_limit: int | None = None,
        installed: Installed | None = None,
        on_start: Callable[[Sequence[Artifact]], None] = lambda transfers: None,
        on_progress: Callable[[Artifact, int], None] = lambda artifact, held: None,
    ) -> None:
        """Bring every artifact into the cache. The first failure stops the other downloads.

        Each comes the cheapest way: as a patch whose base is in the cache or `installed`, as the
        chunks that those `installed` files lack, or whole. `on_start` hears what is really
        transferred, each time that this changes.

        Raises UpdateError for wrong bytes or a lasting refusal, and TryLaterError for trouble with
        the network or the disk. Then, as on cancellation, what has arrived is kept.
        """
        if not (wanted := _distinct(artifacts)):
            return
        pacer = Pacer(bandwidth_limit) if bandwidth_limit else None
        link = Link(source, retry, pacer, on_progress, _batch_size(wanted))
        async with self._changing:
            try:
                with self._disk_errors(passing_full=True):
                    await in_thread(partial(self._prepare, wanted))
                    await self._fetch_all(wanted, installed or {}, link, on_start)
                    await in_thread(partial(self._remove_indexes, wanted))
            except OSError:
                needed = max(await self.missing_bytes(wanted), 1)
                raise await asyncio.to_thread(no_space, self._folder, needed) from None

    async def verified(self, artifact: Artifact) -> Path:
        """The cached file, proven now. Otherwise it is removed, and UpdateError raised."""
        return await stoppable(partial(self.prove, artifact))

    def prove(self, artifact: Artifact, stop: threading.Event) -> Path:
        """`verified`, for a caller that is in a thread."""
        with self._disk_errors():
            fault = self._fault(artifact, float("inf"), stop)
        if fault:
            raise UpdateError(Cause.INTEGRITY, f"{artifact.filename}: {fault}")
        return self.path(artifact)

    async def prune(self, keep: Collection[Digest]) -> None:
        """Remove all but the whole or partial files of `keep`. Waits for a running `fetch`."""
        kept = frozenset(keep)
        async with self._changing:
            self._proofs = {d: proof for d, proof in self._proofs.copy().items() if d in kept}
            with self._disk_errors():
                await in_thread(partial(self._remove_others, kept))

    async def _fetch_all(
        self,
        wanted: list[Artifact],
        installed: Installed,
        link: Link,
        on_start: Callable[[Sequence[Artifact]], None],
    ) -> None:
        deltas, fetch = Deltas(self._folder, wanted, installed), partial(self._fetch_one, link=link)
        chosen = []
        if any(artifact.deltas for artifact in wanted):
            chosen = await stoppable(lambda stop: deltas.choose(self._missing(wanted), stop))
        shortcuts = {shortcut.artifact.digest: shortcut for shortcut in chosen}
        faults: dict[Digest, str | None] = {}

        async def by_chunks(artifact: Artifact, patch_cost: int | None = None) -> bool:
            if not artifact.chunks or await self._holds(artifact):
                return False
            from agent.artifacts.chunks.rebuild import Rebuild

            seeds = installed.get(artifact.digest, ())
            rebuild = Rebuild(artifact, self._folder, seeds, link, fetch, on_start)
            if done := await rebuild.run(patch_cost, await self.missing_bytes(wanted)):
                await self._note_proof(artifact)
            return done

        async def transfer(artifact: Artifact) -> None:
            if shortcut := shortcuts.get(artifact.digest):
                download = partial(fetch, shortcut.patch)
                faults[artifact.digest] = await fault_of(download, link.source, artifact)
            elif str(artifact.digest) in present:
                await fetch(artifact)
            else:
                await self._download(artifact, link)

        # Files are rebuilt one at a time, here and below, for the memory's sake.
        for artifact in wanted:
            rival = shortcuts.get(artifact.digest)
            if await by_chunks(artifact, rival.cost if rival else None) and rival:
                del shortcuts[artifact.digest]
                await in_thread(partial(remove_download, self.path(rival.patch)))
        on_start([shortcuts[a.digest].patch if a.digest in shortcuts else a for a in wanted])
        present = await in_thread(self._names)
        await for_each(wanted, transfer, at_once=MAX_PARALLEL)
        left = []
        for digest, shortcut in shortcuts.items():
            if await stoppable(partial(deltas.finish, shortcut, faults[digest])):
                await self._note_proof(shortcut.artifact)
            elif not await by_chunks(shortcut.artifact):
                left.append(shortcut.artifact)
        if left:
            on_start(left)
            await for_each(left, fetch, at_once=MAX_PARALLEL)

    async def _holds(self, artifact: Artifact) -> bool:
        return not await stoppable(partial(self._fault, artifact, _PROOF_AGE))

    async def _fetch_one(self, artifact: Artifact, link: Link) -> None:
        if await self._holds(artifact):
            link.on_progress(artifact, self._proofs[artifact.digest][0].size)
        else:
            await self._download(artifact, link)

    async def _download(self, artifact: Artifact, link: Link) -> None:
        stamp = await Download(artifact, self.path(artifact), link).run()
        self._proofs[artifact.digest] = stamp, time.monotonic()

    async def _note_proof(self, artifact: Artifact) -> None:
        stamp = await asyncio.to_thread(stamp_of, self.path(artifact))
        self._proofs[artifact.digest] = stamp, time.monotonic()

    def _prepare(self, wanted: list[Artifact]) -> None:
        make_folder(self._folder)
        if stat.S_IMODE(self._folder.stat().st_mode) != 0o700:
            self._folder.chmod(0o700)
        require_space([(self._folder, self._missing(wanted))])

    def _names(self) -> set[str]:
        return set(os.listdir(self._folder) if self._folder.is_dir() else ())

    def _missing(self, artifacts: list[Artifact]) -> int:
        names, missing = self._names(), 0
        for artifact in artifacts:
            own = names.intersection(f"{artifact.digest}{end}" for end in ("", DATA_SUFFIX))
            held = max((_size(self._folder / name) for name in own), default=0)
            missing += max((artifact.size or 0) - held, 0)
        return missing

    def _fault(self, artifact: Artifact, max_age: float, stop: threading.Event) -> str | None:
        """Why the cached file is not the artifact, if so. Such a file is removed."""
        path = self.path(artifact)
        try:
            stamp = stamp_of(path)
        except FileNotFoundError:
            return "the file is not in the cache"
        proven, when = self._proofs.get(artifact.digest, (None, 0.0))
        if artifact.size not in (None, stamp.size):
            fault = f"size mismatch in the cache: expected {artifact.size} bytes, got {stamp.size}"
        elif stamp == proven and time.monotonic() - when < max_age:
            return None
        elif _has_digest(path, artifact.digest, stop) and stamp_of(path) == stamp:
            sync_path(self._folder)  # an earlier run may have died just after the rename
            self._proofs[artifact.digest] = stamp, time.monotonic()
            return None
        else:
            fault = f"{HASH_NAMES[artifact.digest.algorithm]} hash mismatch in the cache"
        if not stop.is_set():
            log.warning("removing a damaged file", file=artifact.filename, reason=fault)
            self._proofs.pop(artifact.digest, None)
            remove(path)
        return fault

    def _remove_indexes(self, wanted: list[Artifact]) -> None:
        for artifact in wanted:
            if artifact.chunks and artifact.chunks.index not in wanted:
                remove_download(self.path(artifact.chunks.index))

    def _remove_others(self, keep: Collection[Digest]) -> None:
        names = {f"{digest}{end}" for digest in keep for end in ("", DATA_SUFFIX, MARKS_SUFFIX)}
        for entry in map(self._folder.joinpath, self._names()):
            # A second link is an installed file, and a write to that would spoil ours.
            if entry.name not in names or entry.lstat().st_nlink > 1:
                remove(entry)

    @contextmanager
    def _disk_errors(self, *, passing_full: bool = False) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if passing_full and is_disk_full(error):
                raise
            reason = error.strerror or error
            raise TryLaterError(f"cannot use the cache {self._folder}: {reason}") from None


def _distinct(artifacts: Iterable[Artifact]) -> list[Artifact]:
    """One for each digest, with a size if any has one."""
    chosen: dict[Digest, Artifact] = {}
    for artifact in artifacts:
        if chosen.setdefault(artifact.digest, artifact).size is None and artifact.size is not None:
            chosen[artifact.digest] = artifact
    return list(chosen.values())


def _batch_size(artifacts: list[Artifact]) -> int:
    """Large batches are faster. Large files share the memory for them, so that it stays flat."""
    large = sum(artifact.size is None or artifact.size > MIB for artifact in artifacts)
    return _BATCH_MEMORY // min(max(large, 2), MAX_PARALLEL)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _has_digest(path: Path, digest: Digest, stop: threading.Event) -> bool:
    running = hashlib.new(digest.algorithm)
    try:
        with path.open("rb", buffering=0) as file:
            while not stop.is_set() and (block := file.read(256 * 1024)):
                running.update(block)
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EBADMSG, errno.EISDIR):  # these are rot too
            raise
        return False
    return running.hexdigest() == digest.hex
