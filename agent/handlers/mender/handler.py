"""Maps the transaction's steps onto an Update Module's states."""

import asyncio
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import Field, JsonValue, field_validator

from agent.config.values import Command, Name
from agent.domain.errors import StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.handlers.base import BaseHandler
from agent.handlers.directory.handler import ArchiveOptions
from agent.handlers.mender.protocol import UpdateModule
from agent.handlers.mender.stock import STOCK, Unknown
from agent.handlers.placed import device_of
from agent.host import files
from agent.host.commands import fill, run_step, sync_everything
from agent.host.logs import log
from agent.store.codec import Codec

MODULES_FOLDER = Path("/usr/share/mender/modules/v3")
_ROLLBACK_REBOOTS = 3


class MenderOptions(ArchiveOptions):
    module: Name  # a name in MODULES_FOLDER, or a path
    files: dict[str, str] = Field(default_factory=dict)
    meta_data: dict[str, JsonValue] = Field(default_factory=dict)
    verify: Command = ()
    reboot: bool = False  # it may answer Automatic after the install, and not before

    @field_validator("files")
    @classmethod
    def _plain_names(cls, added: dict[str, str]) -> dict[str, str]:
        for name in added:
            if "/" in name or name in ("", ".", "..") or not name.isprintable():
                raise ValueError(f"{name!r} is not a file name")
        return added


@dataclass(frozen=True)
class _Progress:
    """How far the module has come. The protocol lets no state but the undoing ones repeat."""

    may_reboot: bool = False
    downloaded: bool = False
    touched: bool = False
    installed: bool = False
    committed: bool = False
    rolled_back: bool = False
    told_failure: bool = False
    cleaned: bool = False
    reboot: str = "No"  # its last answer to NeedsArtifactReboot

    @property
    def effect(self) -> Effect:
        return Effect.REBOOT if self.reboot == "Automatic" else Effect.DONE


_PROGRESS = Codec(_Progress)


class MenderHandler(BaseHandler[MenderOptions]):
    options_model = MenderOptions

    @cached_property
    def _program(self) -> Path:
        name = self.options.module
        return (Path(self.module.settings.folder) if "/" in name else MODULES_FOLDER) / name

    @cached_property
    def _stock(self) -> Unknown:
        values = {"id": self.module.id}
        added = {name: fill(text, values) for name, text in self.options.files.items()}
        return STOCK.get(self._program.name, Unknown)(added, self.options.limits)

    async def check(self) -> None:
        programs = ([program] for program in (str(self._program), *self._stock.programs))
        await self.require_programs(*programs, self.options.verify)
        settings = self.module.settings
        proofs = self.options.verify, settings.version_command, settings.discover, settings.health
        if not self._stock.proves_install and not any(proofs):
            raise StepError(
                f"exit 0 from the Update Module {self._program.name} does not prove an install; "
                "set verify, version_command or health"
            )

    async def prepare(self, request: Request) -> Traits:
        names = [artifact.filename for artifact in request.image.artifacts]
        given, added = self._stock.arrange(names)
        if any(name.endswith(".mender") for name in names):
            raise StepError("a .mender artifact is not unpacked; put its payload into the recipe")
        if twice := sorted(added.keys() & set(given.values())):
            raise StepError(f"{twice[0]} is both in the image and under files; drop one")
        target = await asyncio.to_thread(self._stock.target, names, request.state_dir)
        rolls_back, may_reboot = await self._ask_ahead(request)
        size = sum(artifact.size or 0 for artifact in request.image.artifacts)
        return Traits(
            on_root=await asyncio.to_thread(self._is_on_root, target),
            may_reboot=may_reboot,
            irreversible=not rolls_back,
            revocable_commit=rolls_back,
            shares_files=bool(self.options.verify),
            target=str(target) if target else None,
            space=tuple((str(place), size) for place in (request.state_dir, target) if place),
        )

    async def backup(self, job: Job) -> None:
        payloads = await asyncio.to_thread(self._payloads, job)
        await self._stock.backup(job, payloads)
        await self._download(job, payloads)

    async def install(self, job: Job) -> Effect:
        module, progress = self._update_module(job), await _progress(job)
        if progress.touched or not progress.downloaded:
            # To the module, an interrupted install has failed, and this is a new update.
            await self._finish(job, failed=True)
            await self._download(job, await asyncio.to_thread(self._payloads, job))
        await _amend(job, touched=True)
        await module.enter("ArtifactInstall")
        reboot = await module.ask("NeedsArtifactReboot")
        if reboot == "Automatic" and not (await _progress(job)).may_reboot:
            raise StepError("the module wants a reboot that was not planned; set reboot = true")
        if reboot == "Yes":
            await module.enter("ArtifactReboot")
        await sync_everything()
        return (await _amend(job, installed=True, reboot=reboot)).effect

    async def resume(self, job: Job) -> Effect | None:
        progress = await _progress(job)
        return progress.effect if progress.installed else None

    async def verify(self, job: Job) -> None:
        module, progress = self._update_module(job), await _progress(job)
        if progress.reboot != "No" and not progress.committed:
            await module.enter("ArtifactVerifyReboot")
        await self._stock.verify(job, module.tree)
        if self.options.verify:
            (await run_step(job, self.options.verify)).check()

    async def commit(self, job: Job) -> None:
        if not (await _progress(job)).committed:
            await self._update_module(job).enter("ArtifactCommit")
            await sync_everything()
            await _amend(job, committed=True)

    async def rollback(self, job: Job) -> Effect:
        module, progress = self._update_module(job), await _progress(job)
        if not progress.touched or progress.rolled_back:
            return progress.effect
        await _amend(job, installed=False)
        await self._stock.before_rollback(job, module.tree)
        await module.enter("ArtifactRollback")
        await self._stock.after_rollback(job)
        reboot = await module.ask("NeedsArtifactReboot")
        if reboot == "Yes":
            await _enter_regardless(module, "ArtifactRollbackReboot")
        await sync_everything()
        return (await _amend(job, rolled_back=True, reboot=reboot)).effect

    async def verify_rollback(self, job: Job) -> None:
        progress = await _progress(job)
        try:
            if progress.touched and not progress.rolled_back:
                raise StepError(f"{self._program.name} has not rolled back")
            if progress.reboot != "No" and not progress.told_failure:
                await self._verify_rollback_reboot(job, progress)
            await self._stock.verify_rollback(job)
        finally:
            # Not left to `cleanup`, which a module in doubt never gets.
            await self._tell_failure(job)

    async def cleanup(self, job: Job) -> None:
        await self._finish(job, failed=job.failed)

    async def _verify_rollback_reboot(self, job: Job, progress: _Progress) -> None:
        module = self._update_module(job)
        for _ in range(_ROLLBACK_REBOOTS - 1 if progress.reboot == "Yes" else 0):
            if await _enter_regardless(module, "ArtifactVerifyRollbackReboot"):
                return
            await _enter_regardless(module, "ArtifactRollbackReboot")
        await module.enter("ArtifactVerifyRollbackReboot")

    async def _tell_failure(self, job: Job) -> None:
        progress = await _progress(job)
        if progress.touched and not progress.told_failure:
            await _enter_regardless(self._update_module(job), "ArtifactFailure")
            await _amend(job, told_failure=True)

    async def _finish(self, job: Job, *, failed: bool) -> None:
        module = self._update_module(job)
        if failed:
            await self._tell_failure(job)
        if not (await _progress(job)).cleaned and await asyncio.to_thread(module.tree.is_dir):
            await module.enter("Cleanup")
            await _amend(job, cleaned=True)

    async def _download(self, job: Job, payloads: dict[str, Path]) -> None:
        module = self._update_module(job)
        await _record(job, _Progress(cleaned=True))
        await asyncio.to_thread(module.build_tree, job.module, job.image, self.options.meta_data)
        await _record(job, _Progress(may_reboot=await self._may_reboot(module)))
        await module.download(payloads)
        await sync_everything()
        await _amend(job, downloaded=True)

    async def _ask_ahead(self, request: Request) -> tuple[bool, bool]:
        """Whether it can roll back, and may want the gateway rebooted. The tree has no payload."""
        scratch = await asyncio.to_thread(_scratch_folder)
        module = UpdateModule.for_module(self._program, scratch / "tree", self.module, "plan")
        module = replace(module, timeout=self.module.settings.probe_timeout)
        try:
            meta_data = self.options.meta_data
            await asyncio.to_thread(module.build_tree, self.module, request.image, meta_data)
            return await module.ask("SupportsRollback") == "Yes", await self._may_reboot(module)
        finally:
            await asyncio.to_thread(files.remove, scratch)

    async def _may_reboot(self, module: UpdateModule) -> bool:
        try:
            return self.options.reboot or await module.ask("NeedsArtifactReboot") == "Automatic"
        except StepError:  # it need not be able to tell before the install
            return True

    def _is_on_root(self, target: Path | None) -> bool:
        if target is None:
            return self._stock.proves_install
        return device_of(target.parent) == device_of(Path("/"))

    def _update_module(self, job: Job) -> UpdateModule:
        return UpdateModule.for_module(self._program, job.work_dir / "tree", job.module, job.step)

    def _payloads(self, job: Job) -> dict[str, Path]:
        """By the names that the module sees. Blocks."""
        given, added = self._stock.arrange([path.name for path in job.files])
        folder = job.work_dir / "added"
        folder.mkdir(exist_ok=True)
        for name, text in added.items():
            (folder / name).write_bytes(text.encode())
        return {name: folder / name for name in added} | {given[p.name]: p for p in job.files}


async def _enter_regardless(module: UpdateModule, state: str) -> bool:
    try:
        await module.enter(state)
    except StepError as error:
        log.warning("an Update Module failed on its way back", reason=str(error))
        return False
    return True


async def _progress(job: Job) -> _Progress:
    try:
        return _PROGRESS.decode(await asyncio.to_thread(_progress_file(job).read_bytes))
    except FileNotFoundError:
        return _Progress(cleaned=True)


async def _amend(job: Job, **changes: Any) -> _Progress:
    return await _record(job, replace(await _progress(job), **changes))


async def _record(job: Job, progress: _Progress) -> _Progress:
    text = _PROGRESS.encode(progress)
    await asyncio.to_thread(files.write_durably, _progress_file(job), text.encode())
    return progress


def _progress_file(job: Job) -> Path:
    return job.work_dir / "progress.json"


def _scratch_folder() -> Path:
    """Also removes those of agents that died. A dry run may be using its own just now."""
    for folder in Path(tempfile.gettempdir()).glob("soup-mender-*-*"):
        with suppress(OSError):
            dead = not Path("/proc", folder.name.split("-")[2]).exists()
            if dead and folder.lstat().st_uid == os.geteuid():
                files.remove(folder)
    return Path(tempfile.mkdtemp(prefix=f"soup-mender-{os.getpid()}-"))
