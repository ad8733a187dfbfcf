"""Installs a .swu file: into the slot that is not running, or in place.

SWUpdate knows nothing of slots, so the integrator's commands talk to the bootloader.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from pydantic import model_validator

from agent.config.values import Command, LocalPath, Name
from agent.domain.errors import DefiniteError, StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.stream import CannotStreamError
from agent.domain.system import Module
from agent.domain.text import printable
from agent.handlers.base import BaseHandler, is_way_back, note_doubtful_way_back
from agent.handlers.slots import ON_TRIAL, Slots, SlotSwitch, has_note
from agent.handlers.swupdate.description import (
    Writes,
    description_in,
    read_description,
    streams_beside_slot,
    writes_slot,
)
from agent.handlers.swupdate.markers import Markers
from agent.handlers.swupdate.tool import Selection, Swupdate, ToolOptions
from agent.host import files
from agent.host.commands import fill, run_probe, run_step, sync_everything
from agent.host.masking import hidden_secrets, mask

_SLOT_KEYS = ("running_slot", "next_slot", "activate", "mark_good")
_IN_PLACE_KEYS = ("select", "backup", "rollback", "initial_artifact", "reboot")


class SwupdateOptions(ToolOptions):
    slots: dict[Name, Selection] | None = None
    running_slot: Command = ()
    next_slot: Command = ()
    activate: Command = ()
    mark_good: Command = ()
    mark_bad: Command = ()

    select: Selection | None = None
    backup: Command = ()
    rollback: Command = ()
    initial_artifact: LocalPath | None = None
    reboot: bool = False

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.daemon_socket:
            self._refuse(("key", "hardware", "config"), "is the daemon's own setting; remove it")
        if self.slots is None:
            self._refuse((*_SLOT_KEYS, "mark_bad"), 'needs slots = { A = "set,mode", B = "…" }')
            return self
        if len(self.slots) != 2 or len(set(self.slots.values())) != 2:
            raise ValueError("slots must name two slots, each with a selection of its own")
        self._refuse(_IN_PLACE_KEYS, "is for an image without slots; remove it")
        if missing := [key for key in _SLOT_KEYS if not getattr(self, key)]:
            raise ValueError(f'with slots, it needs {missing[0]} = ["program", …]')
        return self

    def _refuse(self, keys: tuple[str, ...], reason: str) -> None:
        if given := [key for key in keys if getattr(self, key)]:
            raise ValueError(f"{given[0]} {reason}")

    @property
    def commands(self) -> list[tuple[str, ...]]:
        return [getattr(self, key) for key in (*_SLOT_KEYS, "mark_bad", "backup", "rollback")]


class _Slotted:
    """SWUpdate and the bootloader's commands, as a SlotTool."""

    knows_trials = False

    def __init__(self, module: Module, options: SwupdateOptions, swupdate: Swupdate) -> None:
        self._module, self._options, self._swupdate = module, options, swupdate
        self._selections = options.slots or {}
        self._markers = Markers(swupdate)

    async def look(self, job: Job | None = None) -> Slots:
        running = await self._ask("running_slot")
        if running is None:
            raise StepError("running_slot printed nothing")
        other = next(name for name in self._selections if name != running)
        return Slots(running, other, await self._ask("next_slot"))

    async def settle(self, job: Job) -> None:
        await self._swupdate.settle(job)

    async def inspect(self, job: Job, slots: Slots) -> str | None:
        new, old = self._selections[slots.other], self._selections[slots.running]
        board = self._options.hardware and self._options.hardware.partition(":")[0]
        settings, writes = self._module.settings, {}
        for name, description in (await _descriptions(job)).items():
            if description is None:
                return None
            tears = await asyncio.to_thread(streams_beside_slot, description, board, new, old)
            if job.stream and tears:
                raise CannotStreamError("it has installed-directly for a place without a twin")
            writes[name] = await asyncio.to_thread(writes_slot, description, board, new, old)
        elsewhere = [name for name, verdict in writes.items() if verdict is Writes.NO]
        if len(elsewhere) == len(writes):
            raise DefiniteError(
                f"the image writes nothing to slot {slots.other}: its sw-description has no "
                f"section {new} with images or files of its own"
            )
        if elsewhere and not settings.irreversible:
            raise DefiniteError(
                f"{printable(elsewhere[0], 100)} writes nothing to slot {slots.other}, so the old "
                "slot would not undo it; give it a module of its own, or set irreversible = true"
            )
        if Writes.YES not in writes.values() and not settings.version_command:
            raise DefiniteError(
                f"sw-description does not show that {new} writes slot {slots.other}; "
                "set version_command, so that the slot's version can prove it"
            )
        return f"the target of {printable(', '.join(elsewhere), 100)}" if elsewhere else None

    async def write(self, job: Job, slot: str) -> None:
        async def start_trial() -> None:
            await sync_everything()
            await self.activate(job, slot)

        # Any of them may switch slots by itself, so each starts the trial.
        for image in [job.stream] if job.stream else job.files:
            await self._swupdate.install(job, image, self._selections[slot], start_trial)
        if job.arms_later:  # `mark_good` is about to clear it, and a boot script may go by it
            await self._markers.remember_ustate(job)

    async def has_activated(self, job: Job, slot: str) -> bool:
        """SWUpdate keeps no records, and the trial may start before the image's last script."""
        return False

    async def activate(self, job: Job, slot: str) -> None:
        if not job.arms_later:
            await self._markers.restore_ustate(job)
        await self._tell(job, self._options.activate, slot)

    async def mark_good(self, job: Job, slot: str) -> None:
        await self._tell(job, self._options.mark_good, slot)
        if await has_note(job, ON_TRIAL):
            await self._markers.end_trial(
                job, of_running_slot=slot == await self._ask("running_slot")
            )
            await self._markers.clear_recovery_status(job)

    async def mark_bad(self, job: Job, slot: str) -> None:
        await self._tell(job, self._options.mark_bad, slot)

    async def _ask(self, key: str) -> str | None:
        output = await run_probe(self._module, getattr(self._options, key))
        name = output.decode(errors="replace").strip()
        if name and name not in self._selections:
            names = " or ".join(self._selections)
            shown = printable(mask(name, await hidden_secrets()), 60)
            raise StepError(f'{key} printed "{shown}"; it must print {names}')
        return name or None

    async def _tell(self, job: Job, command: tuple[str, ...], slot: str) -> None:
        if command:
            (await run_step(job, [fill(word, {"slot": slot}) for word in command])).check()
            await sync_everything()


async def _descriptions(job: Job) -> dict[str, bytes | None]:
    if job.stream:
        return {job.image.artifacts[0].filename: await description_in(job.stream)}
    return {image.name: await asyncio.to_thread(read_description, image) for image in job.files}


class _InPlace:
    """The steps for an image without slots. A command undoes it, or else the previous image."""

    def __init__(self, options: SwupdateOptions, swupdate: Swupdate) -> None:
        self._options, self._swupdate = options, swupdate
        self._effect = Effect.REBOOT if options.reboot else Effect.DONE
        self._markers = Markers(swupdate)

    async def backup(self, job: Job) -> None:
        if not job.previous_files and (initial := self._options.initial_artifact):
            # The original may be among the files that the image replaces.
            await asyncio.to_thread(files.copy_durably, initial, _initial_copy(job))
        if self._options.backup:
            await self._run(job, self._options.backup)

    async def install(self, job: Job) -> Effect:
        for image in job.files:
            await self._install(job, image)
        return self._effect

    async def resume(self, job: Job) -> Effect | None:
        await self._settle(job)
        return None

    async def rollback(self, job: Job) -> Effect:
        note_doubtful_way_back(job, self._options.initial_artifact)
        await self._settle(job)
        if self._options.rollback:
            await self._run(job, self._options.rollback)
        else:
            for image in _previous(job):
                await self._install(job, image)
        return self._effect

    async def _install(self, job: Job, image: Path) -> None:
        description = await asyncio.to_thread(read_description, image)
        if self._swupdate.has_daemon or b"ustate" in (description or b""):
            await self._markers.remember_ustate(job)
        try:
            await self._swupdate.install(job, image, self._options.select)
        except StepError:
            # An irreversible module gets no rollback that would do this.
            with suppress(StepError):
                await self._settle(job)
            raise
        await self._markers.restore_ustate(job)
        await sync_everything()

    async def _settle(self, job: Job) -> None:
        await self._swupdate.settle(job)
        await self._markers.restore_ustate(job)
        await self._markers.clear_recovery_status(job)

    async def _run(self, job: Job, command: tuple[str, ...]) -> None:
        if self._options.initial_artifact:
            job = replace(job, previous_files=_previous(job))
        (await run_step(job, command)).check()
        await sync_everything()


def _initial_copy(job: Job) -> Path:
    return job.work_dir / ".initial.swu"


def _previous(job: Job) -> tuple[Path, ...]:
    return job.previous_files or (_initial_copy(job),)


class SwupdateHandler(BaseHandler[SwupdateOptions]):
    options_model = SwupdateOptions

    def __init__(self, module: Module) -> None:
        super().__init__(module)
        self._swupdate = Swupdate(self.options)
        self._slotted = _Slotted(module, self.options, self._swupdate)
        self._switch = SlotSwitch(self._slotted) if self.options.slots else None
        self._steps = self._switch or _InPlace(self.options, self._swupdate)

    async def check(self) -> None:
        await self.require_programs(self._swupdate.program, *self.options.commands)
        await asyncio.to_thread(self._swupdate.check)
        if self._switch:
            await self._slotted.look()

    async def prepare(self, request: Request) -> Traits:
        if not all(file.filename.lower().endswith(".swu") for file in request.image.artifacts):
            self.only_file(request)
        options = self.options
        # A build that cannot verify has no option -k, so with a key nothing unsigned gets in.
        traits = Traits(checks_signature=options.key is not None)
        if self._switch:
            streams = self.module.settings.stream
            return replace(traits, switches_root=True, may_reboot=True, streams=streams)
        wants_previous = await self._wants_previous(request)
        return replace(traits, may_reboot=options.reboot, keeps_artifact=wants_previous)

    async def _wants_previous(self, request: Request) -> bool:
        """Raises StepError if it does, and there is none."""
        rollback, initial = self.options.rollback, self.options.initial_artifact
        named = initial or any("{previous_artifact" in word for word in rollback)
        if self.module.settings.irreversible or (rollback and not named):
            return False
        if not request.previous_artifacts and not await is_way_back(initial, request):
            cure = (
                "let initial_artifact be that image, or set" if initial else "set initial_artifact,"
            )
            raise StepError(
                f"the image of version {self.module.version} is not held, so there is no way back; "
                f"{cure} slots, a rollback command or irreversible = true"
            )
        return True

    async def backup(self, job: Job) -> None:
        await self._steps.backup(job)

    async def install(self, job: Job) -> Effect:
        return await self._steps.install(job)

    async def resume(self, job: Job) -> Effect | None:
        return await self._steps.resume(job)

    async def verify(self, job: Job) -> None:
        if self._switch:
            await self._switch.verify(job)

    async def commit(self, job: Job) -> None:
        if self._switch:
            await self._switch.commit(job)

    async def rollback(self, job: Job) -> Effect:
        return await self._steps.rollback(job)

    async def verify_rollback(self, job: Job) -> None:
        if self._switch:
            await self._switch.verify_rollback(job)

    async def runs_new_slot(self, job: Job) -> bool:
        return self._switch is not None and await self._switch.runs_new_slot(job)
