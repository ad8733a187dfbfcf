"""Installs a RAUC bundle into the slot that is not running."""

import asyncio
import re
import time
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from agent.config.values import Command, Duration, Section
from agent.domain.errors import StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.system import Module, ModuleSettings
from agent.domain.text import printable
from agent.handlers.base import BaseHandler
from agent.handlers.slots import Slots, SlotSwitch
from agent.host.files import write_durably
from agent.host.process import STEP_VARIABLE, Completed, run

# How the service refuses every call while it installs.
_BUSY = "already processing"
_MAX_PAUSE = 2.0


class RaucOptions(Section):
    program: Command = Field(("rauc",), min_length=1)
    service_timeout: Duration = 120
    use_bundle_version: bool = True


class _Answer(BaseModel):
    model_config = ConfigDict(defer_build=True)


class _Bundle(_Answer):
    version: str | None = None


class _Event(_Answer):
    timestamp: str | None = None
    count: int = 0


class _History(_Answer):
    bundle: _Bundle | None = None
    installed: _Event | None = None
    activated: _Event | None = None


class _Slot(_Answer):
    kind: str = Field(alias="class")
    state: str
    bootname: str | None = None
    slot_status: _History | None = None

    @property
    def version(self) -> str | None:
        """None for a slot that RAUC never wrote, and for a bundle that names no version."""
        bundle = self.slot_status and self.slot_status.bundle
        return bundle.version or None if bundle else None

    @property
    def history(self) -> bytes:
        """Changes with each install, even one that finds the image already there."""
        return self.slot_status.model_dump_json().encode() if self.slot_status else b""


class _Status(_Answer):
    boot_primary: str | None = None
    slots: list[dict[str, _Slot]]

    @property
    def named(self) -> dict[str, _Slot]:
        return {name: slot for entry in self.slots for name, slot in entry.items()}

    @property
    def running(self) -> str:
        for name, slot in self.named.items():
            if slot.state == "booted":
                return name
        raise StepError("RAUC knows no booted slot; put rauc.slot= on the kernel command line")

    def pair(self) -> Slots:
        running, named = self.running, self.named
        kin = [n for n, slot in named.items() if slot.kind == named[running].kind and slot.bootname]
        if len(kin) != 2 or running not in kin:
            raise StepError(
                f"RAUC's slot {running} must be one of two bootable slots of its class; "
                f"system.conf has {len(kin)}"
            )
        return Slots(running, next(name for name in kin if name != running), self.boot_primary)


class _Rauc:
    """RAUC's command, which is a client of its service."""

    def __init__(self, options: RaucOptions, settings: ModuleSettings) -> None:
        self._options, self._settings = options, settings

    async def status(self, *, brief: bool = False) -> _Status:
        """Waits for a service that is starting and, unless `brief`, for one that is installing."""
        settings, pause = self._settings, 0.1
        absent = settings.probe_timeout if brief else self._options.service_timeout
        busy = absent if brief else max(absent, settings.timeout)
        start = last_seen = time.monotonic()
        query = ("status", "--detailed", "--output-format=json")
        while (answer := await self._run(query, max(absent, settings.probe_timeout))).code != 0:
            now = time.monotonic()
            if _BUSY in answer.tail:
                last_seen = now
            if now - last_seen >= absent or now - start >= busy:
                raise StepError(
                    f"RAUC's service gave no status in {now - start:.0f}s: {answer.tail}"
                )
            await asyncio.sleep(pause)
            pause = min(2 * pause, _MAX_PAUSE)
        try:
            return _Status.model_validate_json(answer.stdout)
        except ValidationError:
            raise StepError("cannot read what `rauc status` printed; is it RAUC 1.8+?") from None

    async def look(self, job: Job) -> Slots:
        return (await self.status()).pair()

    async def settle(self, job: Job) -> None:
        """`look` waits, since the service gives no status while it installs."""

    async def write(self, job: Job, slot: str) -> None:
        before = (await self.status()).named[slot].history
        await asyncio.to_thread(write_durably, _history_file(job), before)
        done = await self._run(("install", str(job.files[0])), self._settings.timeout, job)
        if done.code != 0 and (cause := re.search(rb"(?m)^LastError: (.+)", done.stdout)):
            raise StepError(f"rauc: {printable(cause[1].decode(errors='replace'), 300)}")
        done.check()
        status = await self.status()
        if status.boot_primary != slot and status.named[slot].history == before:
            raise StepError(f"the bundle has no image for slot {slot}")
        self._require_version(job, status.named[slot])

    async def wrote_unwatched(self, job: Job, slot: str) -> bool:
        try:
            before = await asyncio.to_thread(_history_file(job).read_bytes)
        except FileNotFoundError:
            return False
        return (await self.status()).named[slot].history != before

    async def activate(self, job: Job, slot: str) -> None:
        await self._mark(job, "active", slot)

    async def mark_good(self, job: Job, slot: str) -> None:
        await self._mark(job, "good", slot)

    async def mark_bad(self, job: Job, slot: str) -> None:
        await self._mark(job, "bad", slot)

    def _require_version(self, job: Job, slot: _Slot) -> None:
        """The target check would find this too, but only after two needless reboots."""
        probed = self._options.use_bundle_version and not self._settings.version_command
        image = job.image
        if probed and image.target_query is None and slot.version not in (None, image.version):
            raise StepError(
                f"the bundle has version {printable(slot.version or '', 64)}, the recipe says "
                f"{image.version}; make them agree, or set use_bundle_version = false"
            )

    async def _mark(self, job: Job, state: str, slot: str) -> None:
        arguments = ("status", f"mark-{state}", slot)
        (await self._run(arguments, self._settings.timeout, job)).check()

    async def _run(
        self, arguments: tuple[str, ...], timeout: float, job: Job | None = None
    ) -> Completed:
        return await run(
            (*self._options.program, *arguments),
            timeout=timeout,
            cwd=self._settings.folder,
            env={STEP_VARIABLE: job.step} if job else {},
            capture=True,
        )


def _history_file(job: Job) -> Path:
    return job.work_dir / "slot-history.json"


class RaucHandler(BaseHandler[RaucOptions]):
    options_model = RaucOptions

    def __init__(self, module: Module) -> None:
        super().__init__(module)
        self._rauc = _Rauc(self.options, module.settings)
        self._switch = SlotSwitch(self._rauc)

    async def probe(self) -> str | None:
        if not self.options.use_bundle_version:
            return None
        status = await self._rauc.status(brief=True)
        version = status.named[status.running].version
        return version and printable(version, 256)

    async def check(self) -> None:
        await self.require_programs(self.options.program)
        (await self._rauc.status(brief=True)).pair()

    async def prepare(self, request: Request) -> Traits:
        self.only_file(request)
        return Traits(switches_root=True, may_reboot=True, checks_signature=True)

    async def backup(self, job: Job) -> None:
        await self._switch.backup(job)

    async def install(self, job: Job) -> Effect:
        return await self._switch.install(job)

    async def resume(self, job: Job) -> Effect | None:
        return await self._switch.resume(job)

    async def verify(self, job: Job) -> None:
        await self._switch.verify(job)

    async def commit(self, job: Job) -> None:
        await self._switch.commit(job)

    async def rollback(self, job: Job) -> Effect:
        return await self._switch.rollback(job)

    async def verify_rollback(self, job: Job) -> None:
        await self._switch.verify_rollback(job)

    async def runs_new_slot(self, job: Job) -> bool:
        return await self._switch.runs_new_slot(job)
