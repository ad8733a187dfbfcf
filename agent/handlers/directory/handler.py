"""The steps of a folder's update. The previous tree waits beside it until the update ends."""

import asyncio
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from agent.config.values import Section, Size
from agent.domain.errors import StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.handlers.directory import tree as trees
from agent.handlers.directory.switch import Switch
from agent.handlers.placed import (
    PlacedHandler,
    PlacedOptions,
    device_of,
    missing_parents,
    remove_parents,
    require_writable_parent,
)
from agent.host import files
from agent.host.space import require_space
from agent.store.codec import Codec


class ArchiveOptions(Section):
    max_unpacked_size: Size = 4 * 2**30
    max_members: int = Field(100_000, ge=1)

    @property
    def limits(self) -> trees.Limits:
        return trees.Limits(self.max_unpacked_size, self.max_members)


class DirectoryOptions(PlacedOptions, ArchiveOptions):
    pass


@dataclass(frozen=True)
class _Before:
    """How things were, noted by `backup`."""

    path: Path
    existed: bool
    owner: tuple[int, int] | None = None  # None: the agent's
    missing_parents: int = 0


_BEFORE = Codec(_Before)


class DirectoryHandler(PlacedHandler[DirectoryOptions]):
    options_model = DirectoryOptions

    async def check(self) -> None:
        await self.require_programs(self.options.restart)
        await asyncio.to_thread(_check, await self.locate())

    async def prepare(self, request: Request) -> Traits:
        size = self.only_file(request).size or 0
        return await asyncio.to_thread(_traits, await self.locate(), size, request.state_dir)

    async def backup(self, job: Job) -> None:
        await asyncio.to_thread(_back_up, await self.locate(), self.options.limits, job)

    async def install(self, job: Job) -> Effect:
        await asyncio.to_thread(_install, job)
        await self.restart(job)
        return Effect.DONE

    async def verify(self, job: Job) -> None:
        await asyncio.to_thread(_verify, job)

    async def rollback(self, job: Job) -> Effect:
        await asyncio.to_thread(_restore, job)
        await self.restart(job)
        return Effect.DONE

    async def verify_rollback(self, job: Job) -> None:
        await asyncio.to_thread(_verify_restored, job)

    async def cleanup(self, job: Job) -> None:
        await asyncio.to_thread(_clean_up, job)


def require_replaceable(path: Path) -> None:
    """Raises StepError for what is not a folder, or holds another file system. Blocks."""
    if path.exists() and not path.is_dir():
        raise StepError(f"{path} is not a folder; use the file handler, or move it away")
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        escaped = line.split(b" ")[1]
        mount = Path(os.fsdecode(re.sub(rb"\\(\d{3})", lambda m: bytes([int(m[1], 8)]), escaped)))
        if mount == path:
            raise StepError(
                f"{path} is a mount point, which cannot be replaced; use a folder in it"
            )
        if mount.is_relative_to(path):
            raise StepError(f"{mount} is mounted inside {path}, and would be emptied; move it out")


def require_apart(path: Path, state: Path) -> None:
    """Blocks."""
    if state.resolve().is_relative_to(path):
        raise StepError(f"{path} holds the agent's own state; move state_dir out of it")


def _check(path: Path) -> None:
    require_replaceable(path)
    require_writable_parent(path)


def _traits(path: Path, size: int, state_dir: Path) -> Traits:
    require_apart(path, state_dir)
    on_root = device_of(path.parent) == device_of(Path("/"))
    return Traits(on_root=on_root, target=str(path), space=((str(path.parent), size),))


def _before(job: Job) -> _Before:
    return _BEFORE.decode((job.work_dir / "before.json").read_bytes())


def _tree_file(job: Job) -> Path:
    return job.work_dir / "tree.json"


def _switched(job: Job) -> Path:
    """Exists while the new tree is known to be live."""
    return job.work_dir / "switched"


def _back_up(path: Path, limits: trees.Limits, job: Job) -> None:
    _check(path)
    tree = trees.survey(job.files[0], limits)
    if len(tree) == 1:
        raise StepError(f"{job.files[0].name} holds nothing, and would leave {path} empty")
    # What an earlier, failed update left must not be taken for this one's previous tree.
    Switch(path, job.work_dir).clear()
    require_space([(path.parent, trees.disk_size(tree))])
    before = _Before(path, False, missing_parents=missing_parents(path))
    if path.exists():
        status = path.stat()
        before = _Before(path, True, (status.st_uid, status.st_gid) if os.geteuid() == 0 else None)
        if tree[""].mode is None:
            tree[""] = tree[""]._replace(mode=stat.S_IMODE(status.st_mode))
    trees.save_tree(tree, _tree_file(job))
    files.write_durably(job.work_dir / "before.json", _BEFORE.encode(before).encode())


def _install(job: Job) -> None:
    before = _before(job)
    switch = Switch(before.path, job.work_dir)
    switch.settle()
    files.make_folder(before.path.parent, 0o755)
    if switch.old.exists():  # an irreversible module is not rolled back between tries
        switch.back()
    files.remove(switch.new)
    trees.unpack(job.files[0], trees.load_tree(_tree_file(job)), switch.new, before.owner)
    files.sync_path(before.path.parent)
    switch.forth()
    files.write_durably(_switched(job), b"")


def _verify(job: Job) -> None:
    path = _before(job).path
    if not _switched(job).exists():
        raise StepError(f"{path} has not been replaced")
    if difference := trees.difference(trees.load_tree(_tree_file(job)), path):
        raise StepError(difference)


def _restore(job: Job) -> None:
    before = _before(job)
    switch = Switch(before.path, job.work_dir)
    switch.settle()
    if before.existed and _switched(job).exists() and not switch.old.exists():
        raise StepError(f"the previous tree, {switch.old}, is gone")
    files.remove(_switched(job))
    files.sync_path(job.work_dir)
    if not before.existed:
        switch.withdraw()
    elif switch.old.exists():
        switch.back()
    switch.clear()
    remove_parents(before.path, before.missing_parents)


def _verify_restored(job: Job) -> None:
    before = _before(job)
    waiting = Switch(before.path, job.work_dir).old.exists()
    if waiting or _switched(job).exists() or before.path.is_dir() != before.existed:
        raise StepError(f"{before.path} is not as it was before the update")


def _clean_up(job: Job) -> None:
    if (job.work_dir / "before.json").exists():
        Switch(_before(job).path, job.work_dir).clear()
