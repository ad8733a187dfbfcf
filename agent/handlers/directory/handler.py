"""The steps of a folder's update. The previous tree waits beside it until the update ends."""

import asyncio
import os
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from agent.config.values import Section, Size
from agent.domain.errors import DefiniteError, StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.recipe import Image
from agent.handlers.directory import label
from agent.handlers.directory import tree as trees
from agent.handlers.directory.switch import Switch
from agent.handlers.directory.unpack import Ownership, unpack, with_modes
from agent.handlers.placed import (
    PlacedHandler,
    PlacedOptions,
    device_of,
    missing_parents,
    remove_parents,
    require_writable_parent,
)
from agent.host import files
from agent.host.commands import require_sound_commands
from agent.host.mounts import mount_points
from agent.host.space import require_space
from agent.store.codec import Codec


class ArchiveOptions(Section):
    max_unpacked_size: Size = 4 * 2**30
    max_members: int = Field(100_000, ge=1)

    @property
    def limits(self) -> trees.Limits:
        return trees.Limits(self.max_unpacked_size, self.max_members)


class DirectoryOptions(PlacedOptions, ArchiveOptions):
    keep_owners: bool = False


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
    _unpacked = False  # by this process, and still waiting beside the live tree

    async def lacks(self, image: Image) -> bool:
        return await asyncio.to_thread(label.provably_lacks, await self.locate(), image)

    async def check(self) -> None:
        if self.options.keep_owners and os.geteuid() != 0:
            raise StepError("only root can keep owners; run the agent as root, or drop keep_owners")
        await self.require_programs(self.options.restart)
        await asyncio.to_thread(_check, await self.locate())

    async def prepare(self, request: Request) -> Traits:
        require_sound_commands(self.module, request.image)
        size = self.only_file(request).size or 0
        return await asyncio.to_thread(_traits, await self.locate(), size, request.state_dir)

    async def backup(self, job: Job) -> None:
        await asyncio.to_thread(_back_up, await self.locate(), self.options, job)
        self._unpacked = True

    async def install(self, job: Job) -> Effect:
        unpacked, self._unpacked = self._unpacked, False
        await asyncio.to_thread(_install, self.options, job, unpacked)
        await self.restart(job)
        return Effect.DONE

    async def verify(self, job: Job) -> None:
        await asyncio.to_thread(_verify, job)

    async def rollback(self, job: Job) -> Effect:
        self._unpacked = False
        await asyncio.to_thread(_restore, job)
        await self.restart(job)
        return Effect.DONE

    async def verify_rollback(self, job: Job) -> None:
        await asyncio.to_thread(_verify_restored, job)

    async def cleanup(self, job: Job) -> None:
        await asyncio.to_thread(_clean_up, await self.locate(), job)


def require_replaceable(path: Path) -> None:
    """Raises StepError for what is not a folder, or holds another file system. Blocks."""
    if path.exists() and not path.is_dir():
        raise StepError(f"{path} is not a folder; use the file handler, or move it away")
    for mount in map(Path, sorted(mount_points())):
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


def _back_up(path: Path, options: DirectoryOptions, job: Job) -> None:
    """Also unpacks, so that what the target cannot hold shows before any module is touched."""
    _check(path)
    # What an earlier, failed update left must not be taken for this one's previous tree.
    Switch(path, job.work_dir).clear()
    before = _Before(path, False, missing_parents=missing_parents(path))
    if path.exists():
        status = path.stat()
        before = _Before(path, True, (status.st_uid, status.st_gid) if os.geteuid() == 0 else None)
    files.write_durably(job.work_dir / "before.json", _BEFORE.encode(before).encode())
    _unpack(before, options, job)


def _unpack(before: _Before, options: DirectoryOptions, job: Job) -> None:
    archive, path = job.files[0], before.path
    tree = with_modes(trees.survey(archive, options.limits), path)
    if len(tree) == 1:
        raise StepError(f"{archive.name} holds nothing, and would leave {path} empty")
    if "manifest" in tree and any(name.startswith("data/0000.tar") for name in tree):
        raise StepError(f'{archive.name} is a Mender artifact; use handler = "mender"')
    new = Switch(path, job.work_dir).new
    files.remove(new)
    require_space([(path.parent, trees.disk_size(tree))])
    trees.save_tree(tree, _tree_file(job))
    files.make_folder(path.parent, 0o755)
    unpack(archive, tree, new, Ownership(before.owner, options.keep_owners))
    label.attach(new, tree, job.image)
    files.sync_path(path.parent)


def _install(options: DirectoryOptions, job: Job, unpacked: bool) -> None:
    before = _before(job)
    switch = Switch(before.path, job.work_dir)
    switch.settle()
    if switch.old.exists():  # an irreversible module is not rolled back between tries
        switch.back()
    if not unpacked or not switch.new.exists():
        _unpack(before, options, job)
    # The last moment at which no application can have written to the tree.
    if difference := trees.difference(trees.load_tree(_tree_file(job)), switch.new):
        raise DefiniteError(difference)
    switch.forth()
    files.write_durably(_switched(job), b"")


def _verify(job: Job) -> None:
    before = _before(job)
    if not _switched(job).exists():
        raise DefiniteError(f"{before.path} has not been replaced")
    # Neither need be for good: the partition may be mounted late.
    if not before.path.is_dir():
        raise StepError(f"{before.path} is missing")
    if before.existed and not Switch(before.path, job.work_dir).old.exists():
        raise StepError(f"the previous tree no longer waits beside {before.path}")
    if difference := trees.difference(trees.load_tree(_tree_file(job)), before.path, in_use=True):
        raise DefiniteError(difference)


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


def _clean_up(path: Path, job: Job) -> None:
    # A backup that was begun anew has lost its note, but not what it had unpacked.
    before = _before(job) if (job.work_dir / "before.json").exists() else _Before(path, True)
    Switch(before.path, job.work_dir).clear()
    if before.missing_parents:
        remove_parents(before.path, before.missing_parents)
