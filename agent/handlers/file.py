"""Replaces one file atomically, keeping its mode, owner and extended attributes."""

import asyncio
import errno
import filecmp
import os
import shutil
import stat
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import Field

from agent.domain.errors import DefiniteError, StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.recipe import Artifact, Image
from agent.handlers.placed import (
    PlacedHandler,
    PlacedOptions,
    device_of,
    missing_parents,
    remove_parents,
    require_replaceable_file,
)
from agent.host import files
from agent.host.commands import require_sound_commands
from agent.store.codec import Codec

# Up to this size, `verify` reads the file even if it has provably not been written to.
_ALWAYS_REREAD = 16 * 1024 * 1024
# These vouch for the old content, and would be wrong on the new.
_CONTENT_ATTRIBUTES = ("security.ima", "security.evm")


class FileOptions(PlacedOptions):
    mode: str = Field("0644", pattern=r"^[0-7]{3,4}$")  # for a file that does not exist yet


@dataclass(frozen=True)
class _Before:
    """How things were, noted by `backup`."""

    path: Path
    existed: bool
    mode: int
    owner: tuple[int, int] = (-1, -1)
    attributes: dict[str, str] = field(default_factory=dict)  # values in hex
    missing_parents: int = 0
    # Of a backup that is a copy. A link is the old file itself, which its user may still write to.
    sha256: str | None = None


_BEFORE = Codec(_Before)


class FileHandler(PlacedHandler[FileOptions]):
    options_model = FileOptions
    _placed: files.Stamp | None = None

    async def lacks(self, image: Image) -> bool:
        if len(image.artifacts) != 1:
            return False
        return await asyncio.to_thread(lambda: _lacks(self.resolve(), image.artifacts[0]))

    async def check(self) -> None:
        await self.require_programs(self.options.restart)
        await asyncio.to_thread(lambda: _check(self.resolve()))

    async def prepare(self, request: Request) -> Traits:
        require_sound_commands(self.module, request.image)
        size = self.only_file(request).size or 0
        traits = await asyncio.to_thread(lambda: _traits(self.resolve(), size, request))
        # Commands are given the file under its own name.
        return replace(
            traits, reads_cache=not (self.options.restart or self.module.settings.health)
        )

    async def backup(self, job: Job) -> None:
        await asyncio.to_thread(lambda: _back_up(self.resolve(), int(self.options.mode, 8), job))

    async def install(self, job: Job) -> Effect:
        self._placed = await asyncio.to_thread(_install, job)
        await self.restart(job)
        return Effect.DONE

    async def verify(self, job: Job) -> None:
        await asyncio.to_thread(_verify, job, self._placed)

    async def rollback(self, job: Job) -> Effect:
        await asyncio.to_thread(_restore, job)
        await self.restart(job)
        return Effect.DONE

    async def verify_rollback(self, job: Job) -> None:
        await asyncio.to_thread(_verify_restored, job)


def _lacks(path: Path, artifact: Artifact) -> bool:
    try:
        if not path.is_file() or artifact.size not in (None, path.stat().st_size):
            return True
        return files.hash_of(path, artifact.digest.algorithm) != artifact.digest.hex
    except OSError:
        return False


def _check(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise StepError(f"{path} is not a regular file; use the directory or the command handler")
    require_replaceable_file(path)


def _traits(path: Path, size: int, request: Request) -> Traits:
    device = device_of(path.parent)
    beside_state = device == device_of(request.state_dir)
    space = [] if beside_state and request.may_move_files else [(str(path.parent), size)]
    if not beside_state and path.exists():
        space.append((str(request.state_dir), path.stat().st_size))
    on_root = device == os.stat("/").st_dev
    return Traits(on_root=on_root, target=str(path), space=tuple(space))


def _before(job: Job) -> _Before:
    return _BEFORE.decode((job.work_dir / "before.json").read_bytes())


def _backup_file(job: Job) -> Path:
    return job.work_dir / "previous"


def _back_up(path: Path, default_mode: int, job: Job) -> None:
    if path.exists():
        status = path.stat()
        owner = status.st_uid, status.st_gid
        before = _Before(path, True, stat.S_IMODE(status.st_mode), owner, _attributes(path))
        files.link_or_copy(path, _backup_file(job))
        if not path.samefile(_backup_file(job)):
            before = replace(before, sha256=files.hash_of(_backup_file(job)))
    else:
        before = _Before(path, False, default_mode, missing_parents=missing_parents(path))
    # Not atomic, since an unfinished backup starts over. With all the writing done first, a
    # journalling file system commits once.
    note = job.work_dir / "before.json"
    note.write_bytes(_BEFORE.encode(before).encode())
    for written in (note, *([_backup_file(job)] if before.existed else []), job.work_dir):
        files.sync_path(written)


def _attributes(path: Path) -> dict[str, str]:
    try:
        names = [name for name in os.listxattr(path) if name not in _CONTENT_ATTRIBUTES]
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {name: os.getxattr(path, name).hex() for name in names}


def _install(job: Job) -> files.Stamp:
    before = _before(job)
    files.make_folder(before.path.parent, 0o755)
    _put(job.files[0], before, link=job.may_move_files)
    return files.stamp_of(before.path)


def _restore(job: Job) -> None:
    before = _before(job)
    files.remove(files.temporary_name(before.path))
    if not before.existed:
        files.remove(before.path)
        remove_parents(before.path, before.missing_parents)
    elif _is_as_before(before, job):
        # An earlier try may have got this far without making it durable.
        files.sync_path(before.path.parent)
    elif before.sha256 and before.sha256 != files.hash_of(_backup_file(job)):
        raise DefiniteError(f"the backup of {before.path} is damaged")
    else:
        _put(_backup_file(job), before, link=True)


def _put(source: Path, before: _Before, *, link: bool) -> None:
    temporary = files.temporary_name(before.path)
    files.remove(temporary)
    try:
        if link:
            with suppress(OSError):
                os.link(source, temporary)
        if not temporary.exists():
            temporary.touch(0o600, exist_ok=False)
            shutil.copyfile(source, temporary)
        _dress(temporary, before)
        files.rename_durably(temporary, before.path)
    finally:
        files.remove(temporary)


def _dress(path: Path, before: _Before) -> None:
    """Give a file the old one's owner, mode and attributes, and make it durable."""
    with path.open("rb") as file:
        descriptor = file.fileno()
        status = os.fstat(descriptor)
        # In this order: a change of owner clears set-id bits and capabilities.
        if before.existed and (status.st_uid, status.st_gid) != before.owner:
            os.fchown(descriptor, *before.owner)
        for name, value in before.attributes.items():
            os.setxattr(descriptor, name, bytes.fromhex(value))
        if stat.S_IMODE(os.fstat(descriptor).st_mode) != before.mode:
            files.set_mode(descriptor, before.mode)
        os.fsync(descriptor)


def _verify(job: Job, placed: files.Stamp | None) -> None:
    path, digest = _before(job).path, job.image.artifacts[0].digest
    if placed and placed.size > _ALWAYS_REREAD and files.stamp_of(path) == placed:
        return
    if files.hash_of(path, digest.algorithm) != digest.hex:
        raise DefiniteError(f"{path} does not hold the new artifact")


def _verify_restored(job: Job) -> None:
    before = _before(job)
    if not _is_as_before(before, job):
        # A file that is missing may be on a partition that is mounted late.
        error = DefiniteError if before.path.exists() else StepError
        raise error(f"{before.path} is not as it was before the update")


def _is_as_before(before: _Before, job: Job) -> bool:
    path, backup = before.path, _backup_file(job)
    if not before.existed or not path.exists():
        return before.existed == path.exists()
    filecmp.clear_cache()
    return path.samefile(backup) or filecmp.cmp(path, backup, shallow=False)
