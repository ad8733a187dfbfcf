"""An update's private folder: each module's backups, and the artifacts under their own names."""

import asyncio
import os
import shutil
import threading
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from agent.artifacts.cache import Cache
from agent.artifacts.threads import stoppable
from agent.domain.recipe import Artifact
from agent.domain.update import Update
from agent.host import files
from agent.store.codec import Codec

# A program that may alter its input gets a copy up to this size. Beyond it, a link saves the
# flash; the cache then notices an alteration, and the update rolls back.
MAX_PRIVATE_COPY = 16 * 1024 * 1024
# Says which update is open, should the database be lost.
_MARKER = "open-update.json"
_UPDATE = Codec(Update)
# The configuration files that the update began with, should they become invalid.
_CONFIGURATION = "configuration.json"
_TEXTS = Codec(dict[str, str])

_Contents = dict[str, files.Stamp]


class Workspace:
    def __init__(self, work: Path, update: Update, cache: Cache) -> None:
        self._root = work / update.id
        self._update = update
        self._cache = cache
        self._staged: dict[Path, _Contents] = {}
        self._has_work_dirs = False
        self._folders: dict[object, str] = {}
        self._users = Counter(
            self._folders.setdefault((change.image.artifacts, change.traits.shares_files), str(n))
            for n, change in enumerate(update.plan.changes)
        )
        self._readers = Counter(a.digest for change in update.plan.changes for a in change.files)

    async def create(self, configuration: dict[str, str]) -> None:
        def work() -> None:
            files.make_folder(self._root)
            files.write_durably(self._root / _CONFIGURATION, _TEXTS.encode(configuration).encode())
            files.write_durably(self._root / _MARKER, _UPDATE.encode(self._update).encode())
            self._make_work_dirs()

        await asyncio.to_thread(work)

    def work_dir(self, index: int | None) -> Path:
        return self._root / ("system" if index is None else f"module-{index}")

    def image_files(self, index: int, lane: int = 0) -> tuple[Path, ...]:
        """Programs that run side by side, each in its lane, never share what they may alter."""
        change = self._update.plan.changes[index]
        if change.traits.reads_cache:
            return tuple(map(self._cache.path, change.files))
        name = self._folders[change.image.artifacts, change.traits.shares_files]
        if lane and change.traits.shares_files and self._users[name] > 1:
            name += f".{lane}"
        return self._paths(f"image-{name}", change.files)

    def previous_files(self, index: int) -> tuple[Path, ...]:
        artifacts = self._update.plan.changes[index].previous_artifacts
        return self._paths(f"previous-{index}", artifacts)

    async def stage_image(self, index: int, lane: int = 0) -> None:
        change = self._update.plan.changes[index]
        if change.traits.reads_cache:
            for artifact in change.files:
                await self._cache.verified(artifact)
        else:
            private = change.traits.shares_files
            await self._stage(change.files, self.image_files(index, lane), private=private)

    async def require_unaltered(self, index: int) -> None:
        """After an install. Lanes share a large file, so a write to it may have reached another."""
        change = self._update.plan.changes[index]
        for artifact in change.files if change.lanes > 1 and change.traits.shares_files else ():
            small = artifact.size is not None and artifact.size <= MAX_PRIVATE_COPY
            if not small and self._readers[artifact.digest] > 1:
                await self._cache.verified(artifact)

    async def stage_script(self, index: int) -> Path:
        artifact = self._update.plan.recipe.scripts[index].artifact
        path = self._root / f"script-{index}" / artifact.filename
        await self._stage([artifact], [path], private=True)
        await asyncio.to_thread(path.chmod, 0o700)
        return path

    async def start_backup(self, index: int, *, again: bool) -> None:
        """An empty work folder, and a durable copy of the previous artifacts beside it."""
        paths = self.previous_files(index)
        if not paths and not again and self._has_work_dirs:
            return
        await self._stage(self._update.plan.changes[index].previous_artifacts, paths, private=True)

        def work() -> None:
            for path in (*paths, *(first.parent for first in paths[:1])):
                files.sync_path(path)
            if again:
                files.remove(self.work_dir(index))
                files.make_folder(self.work_dir(index))
            if not self._has_work_dirs:  # an older agent may have begun the update
                self._make_work_dirs()

        await asyncio.to_thread(work)

    def _paths(self, folder: str, artifacts: Sequence[Artifact]) -> tuple[Path, ...]:
        return tuple(self._root.joinpath(folder, artifact.filename) for artifact in artifacts)

    def _make_work_dirs(self) -> None:
        files.make_folder(self._root)
        for index in (*range(len(self._update.plan.changes)), None):
            self.work_dir(index).mkdir(0o700, exist_ok=True)
        files.sync_path(self._root)  # once for all
        self._has_work_dirs = True

    async def _stage(
        self, artifacts: Sequence[Artifact], paths: Sequence[Path], *, private: bool
    ) -> None:
        """Files that this process did not put there, or that have changed since, are replaced."""
        if not paths:
            return
        folder = paths[0].parent

        def work(stop: threading.Event) -> _Contents:
            if (staged := self._staged.get(folder)) and _contents(folder) == staged:
                return staged
            sources = [self._cache.prove(artifact, stop) for artifact in artifacts]
            files.remove(folder)
            folder.mkdir(0o700)
            for source, path in zip(sources, paths, strict=True):
                if private and source.stat().st_size <= MAX_PRIVATE_COPY:
                    shutil.copyfile(source, path)
                    # Backdated, so that a write within the same clock tick still shows.
                    os.utime(path, (time.time(), abs(time.time() - 2)))
                else:
                    files.link_or_copy(source, path)
            return _contents(folder)

        self._staged[folder] = await stoppable(work)


def _contents(folder: Path) -> _Contents:
    try:
        with os.scandir(folder) as entries:
            return {entry.name: files.stamp_of(entry) for entry in entries}
    except OSError:
        return {}


def remove_workspaces(work: Path, kept: Collection[str]) -> None:
    """Remove what ended updates left behind, apart from the backups to be kept. Blocks."""
    for folder in work.glob("*"):
        files.remove(folder / _MARKER)
        # The cache drops a file that has a second link, and a repair may need it again.
        for path in [*folder.glob("image-*")] if folder.name in kept else [folder]:
            files.remove(path)


def find_configuration(work: Path) -> dict[str, str]:
    """What the latest unfinished update has kept. Blocks."""
    for path in sorted(work.glob(f"*/{_CONFIGURATION}"), key=os.path.getmtime, reverse=True):
        with suppress(OSError, ValueError):
            return _TEXTS.decode(path.read_bytes())
    return {}


def find_orphans(work: Path) -> tuple[tuple[str, ...], Update | None]:
    """After a lost database: the work folders, and the update that was open. Blocks."""
    names = tuple(folder.name for folder in work.glob("*"))
    for marker in work.glob(f"*/{_MARKER}"):
        with suppress(OSError, ValueError):
            return names, _UPDATE.decode(marker.read_bytes())
    return names, None
