"""What the handlers with a `path` share: finding it, creating its parents, restarting its user."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from agent.config.values import Command, LocalPath, Section
from agent.domain.errors import StepError
from agent.domain.handler import Job
from agent.handlers.base import BaseHandler
from agent.host.commands import fill, run_step
from agent.host.files import nearest_existing, sync_path
from agent.host.mounts import mount_points


class PlacedOptions(Section):
    side_by_side = True

    path: LocalPath
    restart: Command = ()


Options = TypeVar("Options", bound=PlacedOptions)


class PlacedHandler(BaseHandler[Options]):
    async def locate(self) -> Path:
        return await asyncio.to_thread(self.resolve)

    def resolve(self) -> Path:
        """`path` for this module, with links followed: what they point to is replaced. Blocks."""
        pattern, module_id = str(self.options.path), self.module.id
        if "{id}" in pattern and ("/" in module_id or module_id in (".", "..")):
            raise StepError(f'the id "{module_id}" cannot be part of the path {pattern}')
        return Path(os.path.realpath(fill(pattern, {"id": module_id})))

    async def target(self) -> Path:
        return await self.locate()

    async def restart(self, job: Job) -> None:
        if self.options.restart:
            (await run_step(job, self.options.restart)).check()


def device_of(path: Path) -> int:
    return nearest_existing(path).stat().st_dev


def require_writable_parent(path: Path) -> None:
    parent = nearest_existing(path.parent)
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise StepError(
            f"cannot write to the folder {parent}; check its owner and how it is mounted"
        )


def require_replaceable_file(path: Path) -> None:
    if str(path) in mount_points():
        raise StepError(
            f"{path} is a mount point (a bind-mounted file), which cannot be replaced atomically; "
            "name the file that is mounted there, or mount its folder instead"
        )
    require_writable_parent(path)


def missing_parents(path: Path) -> int:
    return sum(not parent.exists() for parent in path.parents)


def remove_parents(path: Path, count: int) -> None:
    """Durably remove the `count` folders that were made for `path`, unless others now use them."""
    for parent in path.parents[:count]:
        with suppress(OSError):
            parent.rmdir()
    sync_path(nearest_existing(path.parent))
