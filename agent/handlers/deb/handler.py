"""The steps of a package's update. Every dpkg that changes something runs in `run_dpkg`."""

import asyncio
import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from pydantic import Field

from agent.config.values import Duration, LocalPath, Section
from agent.domain.errors import StepError, WaitError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.text import printable
from agent.handlers.base import BaseHandler
from agent.handlers.deb.dpkg import PROGRAMS, Dpkg, Package, Record, paths_in
from agent.handlers.deb.repack import repack
from agent.handlers.placed import device_of
from agent.host import files
from agent.host.commands import sync_everything
from agent.host.logs import log
from agent.host.process import STEP_VARIABLE, Completed, kill_leftovers, run
from agent.store.codec import Codec

NOT_INSTALLED = "0"  # older than any real version, in recipe queries too
_LOCK_POLL = 0.1
_TAIL = 8192
_CHATTER = re.compile(
    r"^(?:Selecting|\(Reading|Preparing|Unpacking|Setting up|Processing triggers) .*"
    r"|^Errors were encountered[\s\S]*",
    re.MULTILINE,
)
# Other modules' packages go back one by one, so relations may not hold in between.
_GOING_BACK = ("--force-depends", "--force-breaks", "--force-downgrade")


class DebOptions(Section):
    package: str | None = Field(None, pattern=r"^[a-z0-9][a-z0-9+.-]+(:[a-z0-9-]+)?$")
    root: LocalPath | None = None
    lock_timeout: Duration = 600


@dataclass(frozen=True)
class _Part:
    """A package that the update touches."""

    new: Package | None  # None: not in the image, but replaced by something in it
    old: Record | None
    old_deb: Path | None = None
    damaged: tuple[str, ...] = ()  # already before the update


@dataclass(frozen=True)
class _Before:
    parts: tuple[_Part, ...]
    # What the image brings that was not there, as hex: a path need not be UTF-8.
    fresh_paths: tuple[str, ...]
    fresh_conffiles: tuple[str, ...]


_BEFORE = Codec(_Before)


class DebHandler(BaseHandler[DebOptions]):
    options_model = DebOptions

    @cached_property
    def dpkg(self) -> Dpkg:
        return Dpkg(self.options.root)

    @property
    def package(self) -> str:
        return self.options.package or self.module.id

    async def probe(self) -> str | None:
        record = await self.dpkg.record(self.package)
        if record is None or not record.present:
            return NOT_INSTALLED
        if not record.working:
            raise StepError(f"the package {self.package} is {record.status}")
        return record.package.version

    async def check(self) -> None:
        await self.require_programs(*([program] for program in PROGRAMS))
        try:
            DebOptions.model_validate({"package": self.package})
        except ValueError:
            raise StepError(f'"{self.package}" is not a package name; set package') from None
        await asyncio.to_thread(_check_writable, self.dpkg)

    async def prepare(self, request: Request) -> Traits:
        root, size = self.dpkg.root, sum(a.size or 0 for a in request.image.artifacts)
        return Traits(
            on_root=await asyncio.to_thread(lambda: device_of(root) == device_of(Path("/"))),
            keeps_artifact=not self.module.settings.irreversible,
            target=f"the package {self.package} in {root}",
            space=((str(root), size),),
        )

    async def backup(self, job: Job) -> None:
        packages = [await self.dpkg.identify(deb) for deb in job.files]
        self._check_image(packages, job)
        await self._await_lock(job)
        parts = [_Part(new, await self.dpkg.record(new.name, new.architecture)) for new in packages]
        replaced = [old for deb in job.files for old in await self.dpkg.replaced_by(deb)]
        known = [part.old for part in parts]
        parts += [_Part(None, old) for old in dict.fromkeys(replaced) if old not in known]
        kept = tuple([await self._keep(part, job) for part in parts])
        conffiles = [path for deb in job.files for path in await self.dpkg.conffiles_in(deb)]

        def note() -> None:
            paths = [path for deb in job.files for path in paths_in(deb)]
            paths += [f"{path}.dpkg-dist" for path in conffiles]
            before = _Before(kept, self._absent(paths), self._absent(conffiles))
            files.write_durably(job.work_dir / "before.json", _BEFORE.encode(before).encode())

        await asyncio.to_thread(note)

    async def install(self, job: Job) -> Effect:
        await self._repair(job)
        (await self._change(job, await self.install_command(job))).check()
        return Effect.DONE

    async def resume(self, job: Job) -> Effect | None:
        # dpkg outlives a killed agent. Its database cannot prove that all is on the disk.
        await self._await_lock(job)
        return None

    async def verify(self, job: Job) -> None:
        for part in (await _before(job)).parts:
            if part.new and (problem := await self._problem(part.new)):
                raise StepError(problem)

    async def rollback(self, job: Job) -> Effect:
        before = await _before(job)
        same_version = any(part.old and part.old.package == part.new for part in before.parts)
        if same_version or await self._difference(before):
            await self._await_lock(job)
            # Before dpkg runs, or it would remember them, and take them for deleted on purpose.
            for path in map(_decode, before.fresh_conffiles):
                await asyncio.to_thread(files.remove, self.dpkg.on_disk(path))
            for command in await self.undo_commands(job):
                (await self._change(job, command)).check()
            await self._repair(job)
        elif await asyncio.to_thread(self.dpkg.left_its_journal):
            await self._repair(job)
        await self._remove_fresh_paths(before)
        await sync_everything()
        return Effect.DONE

    async def verify_rollback(self, job: Job) -> None:
        if difference := await self._difference(await _before(job)):
            raise StepError(difference)

    async def install_command(self, job: Job) -> list[str]:
        return await asyncio.to_thread(self.dpkg.command, "--install", *job.files)

    async def undo_commands(self, job: Job) -> list[list[str]]:
        """What goes back from any point of the install, in order. Known once `backup` has run."""
        parts = (await _before(job)).parts
        added = [p for p in parts if p.new and not (p.old and p.old.present)]
        operands = {
            "--purge": [p.new.id for p in added if p.new and not p.old],
            # Configuration files from an earlier removal are not this update's to delete.
            "--remove": [p.new.id for p in added if p.new and p.old],
            "--install": [str(deb) for deb in await self.previous_debs(job)],
        }
        forces = (*_GOING_BACK, "--force-remove-reinstreq")
        return [
            await asyncio.to_thread(self.dpkg.command, *forces, action, *names)
            for action, names in operands.items()
            if names
        ]

    async def previous_debs(self, job: Job) -> list[Path]:
        """The packages to go back to, kept or repacked. Known once `backup` has run."""
        return [part.old_deb for part in (await _before(job)).parts if part.old_deb]

    async def package_names(self, job: Job) -> list[str]:
        """The packages in the image. Known once `backup` has run."""
        return [part.new.name for part in (await _before(job)).parts if part.new]

    async def run_dpkg(self, job: Job, argv: Sequence[str]) -> Completed:
        """Run a dpkg that changes something, whatever its exit code.

        It writes to a file and lacks the step's marker, so that neither a killed agent's broken
        pipe nor the next agent ends it half way.
        """
        output = job.work_dir / "dpkg.log"
        completed = await run(
            ["/bin/sh", "-c", 'exec "$@" >"$0" 2>&1', str(output), *argv],
            timeout=self.module.settings.timeout,
            cwd="/",
            env={**self.dpkg.environment, STEP_VARIABLE: _marker(job)},
        )
        tail = await asyncio.to_thread(_complaint, output)
        return replace(completed, program="dpkg", tail=tail or completed.tail)

    async def _change(self, job: Job, argv: Sequence[str]) -> Completed:
        deadline = time.monotonic() + self.options.lock_timeout
        while True:
            await self._await_lock(job, deadline)
            completed = await self.run_dpkg(job, argv)
            overtaken = completed.code == 2 and "locked by another process" in completed.tail
            if not overtaken or time.monotonic() > deadline:
                await sync_everything()
                return completed

    async def _await_lock(self, job: Job, deadline: float | None = None) -> None:
        deadline = deadline or time.monotonic() + self.options.lock_timeout
        while await asyncio.to_thread(self.dpkg.is_locked):
            if job.stopping.is_set():
                raise WaitError("stopped while waiting for dpkg's lock")
            if time.monotonic() > deadline:
                # It may be this update's own dpkg, hanging since the agent was killed.
                await asyncio.to_thread(kill_leftovers, _marker(job))
                if await asyncio.to_thread(self.dpkg.is_locked):
                    raise StepError(
                        f"another program has held dpkg's lock for {self.options.lock_timeout:g}s; "
                        "end it, or raise lock_timeout"
                    )
            await asyncio.sleep(_LOCK_POLL)

    async def _repair(self, job: Job) -> None:
        await self._await_lock(job)
        if await self.dpkg.is_interrupted():
            argv = await asyncio.to_thread(self.dpkg.command, "--configure", "--pending")
            if (completed := await self._change(job, argv)).code != 0:
                # The broken package may be unrelated, or the one that this update mends.
                log.warning("dpkg could not finish an interrupted run", reason=completed.tail)

    def _check_image(self, packages: Sequence[Package], job: Job) -> None:
        own = next((p for p in packages if self.package in (p.name, p.id)), None)
        if own is None:
            held = printable(", ".join(package.name for package in packages))
            raise StepError(f"the image holds the package {held}, not {self.package}")
        settings = self.module.settings
        told_otherwise = job.image.target_query or settings.version_command or settings.discover
        if own.version != job.image.version and not told_otherwise:
            raise StepError(
                f"the package {own.name} has version {printable(own.version)}, "
                f"but the recipe says {job.image.version}; make them equal"
            )

    async def _keep(self, part: _Part, job: Job) -> _Part:
        if part.old is None or not part.old.present or self.module.settings.irreversible:
            return part
        package = part.old.package
        part = replace(part, damaged=tuple(map(ascii, await self.dpkg.damaged_files(package))))
        for deb in job.previous_files:
            with suppress(StepError):
                if await self.dpkg.identify(deb) == package:
                    return replace(part, old_deb=deb)
        deb = job.work_dir / f"{package.name}_{package.architecture}.deb"
        await repack(self.dpkg, package, deb)
        await self.dpkg.identify(deb)
        return replace(part, old_deb=deb)

    async def _problem(self, package: Package, tolerated: Sequence[str] = ()) -> str | None:
        record = await self.dpkg.record(package.name, package.architecture)
        if record is None or not record.working:
            return f"the package {package.name} is {record.status if record else 'not installed'}"
        if record.package.version != package.version:
            return f"dpkg has {package.name} {record.package.version}, not {package.version}"
        for path in await self.dpkg.damaged_files(package):
            if ascii(path) not in tolerated:
                return f"{printable(path)} is not as in the package {package.name}"
        return None

    async def _difference(self, before: _Before) -> str | None:
        for part in before.parts:
            if part.old and part.old.present:
                if problem := await self._problem(part.old.package, part.damaged):
                    return problem
            elif part.new:
                record = await self.dpkg.record(part.new.id)
                if record and (record.present or not part.old):
                    return f"the package {part.new.name} was not there, and is {record.status}"
        return None

    def _absent(self, paths: Sequence[str]) -> tuple[str, ...]:
        absent = (path for path in paths if not os.path.lexists(self.dpkg.on_disk(path)))
        return tuple(os.fsencode(path).hex() for path in absent)

    async def _remove_fresh_paths(self, before: _Before) -> None:
        """dpkg forgets what a run that was cut short had unpacked."""

        def remaining() -> list[str]:
            fresh = sorted(map(_decode, before.fresh_paths), reverse=True)
            paths = (path + suffix for path in fresh for suffix in (".dpkg-new", ""))
            return [path for path in paths if os.path.lexists(self.dpkg.on_disk(path))]

        for path in await asyncio.to_thread(remaining):
            if path.endswith(".dpkg-new") or not await self.dpkg.is_owned(path):
                await asyncio.to_thread(_remove_unless_used, self.dpkg.on_disk(path))


async def _before(job: Job) -> _Before:
    return _BEFORE.decode(await asyncio.to_thread((job.work_dir / "before.json").read_bytes))


def _decode(path: str) -> str:
    return os.fsdecode(bytes.fromhex(path))


def _marker(job: Job) -> str:
    return f"dpkg:{job.work_dir}"


def _check_writable(dpkg: Dpkg) -> None:
    if not dpkg.root.is_dir():
        raise StepError(f"the root {dpkg.root} is not a folder; create it")
    if not os.access(files.nearest_existing(dpkg.database), os.W_OK):
        raise StepError(f"cannot write to {dpkg.database}; run as root, on a writable file system")


def _remove_unless_used(path: Path) -> None:
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
    elif not any(path.iterdir()):
        path.rmdir()


def _complaint(output: Path) -> str:
    """The end of dpkg's output as one line, without its chatter and the work folder's paths."""
    with suppress(FileNotFoundError), output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - _TAIL))
        text = _CHATTER.sub("", file.read(_TAIL).decode(errors="replace"))
        text = re.sub(re.escape(str(output.parents[1])) + "/[^/]+/", "", text)
        return printable(" ".join(text.split())[-400:], 400)
    return ""
