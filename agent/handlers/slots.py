"""Switching between two root file systems, whichever tool writes them.

The slots are named once, in `backup`: "the other slot" changes its meaning with a reboot.
Nothing is ever written unless the old slot is running and is the one that boots next.
"""

import asyncio
from dataclasses import dataclass
from typing import Protocol

from agent.domain.errors import StepError
from agent.domain.handler import Effect, Job
from agent.host import files
from agent.host.commands import sync_everything
from agent.store.codec import Codec

# A public name: the system's own mark-good service must hold back while this file exists.
ON_TRIAL = "slot-on-trial"
_WRITTEN = "slot-written"
_PAIR_FILE = "slots.json"


@dataclass(frozen=True)
class Slots:
    running: str
    other: str
    next: str | None  # None: the bootloader has none that it trusts


@dataclass(frozen=True)
class Pair:
    old: str
    new: str


_PAIR = Codec(Pair)


class SlotTool(Protocol):
    async def look(self, job: Job) -> Slots: ...

    async def settle(self, job: Job) -> None:
        """Wait for an install that goes on without the agent."""

    async def write(self, job: Job, slot: str) -> None: ...

    async def wrote_unwatched(self, job: Job, slot: str) -> bool:
        """Whether an install whose end the agent missed put the image into an activated slot."""

    async def activate(self, job: Job, slot: str) -> None: ...

    async def mark_good(self, job: Job, slot: str) -> None: ...

    async def mark_bad(self, job: Job, slot: str) -> None: ...


class SlotSwitch:
    """The steps of a handler that `switches_root`."""

    def __init__(self, tool: SlotTool) -> None:
        self._tool = tool

    async def backup(self, job: Job) -> None:
        slots = await self._tool.look(job)
        pair = _PAIR.encode(Pair(slots.running, slots.other)).encode()
        await asyncio.to_thread(files.write_durably, job.work_dir / _PAIR_FILE, pair)

    async def install(self, job: Job) -> Effect:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.old)
        await _drop(job, _WRITTEN)
        await self._keep_old(job, pair, slots)
        await _note(job, ON_TRIAL)
        await self._tool.write(job, pair.new)
        await sync_everything()
        await _note(job, _WRITTEN)
        if (await self._tool.look(job)).next != pair.new:
            await self._tool.activate(job, pair.new)
        await self._require_next(job, pair.new)
        return Effect.REBOOT

    async def resume(self, job: Job) -> Effect | None:
        await self._tool.settle(job)
        pair, slots = await self._read_slots(job)
        activated = pair.new in (slots.running, slots.next)
        if activated and await self._is_written(job, pair):
            await sync_everything()
            await _note(job, _WRITTEN)
            return Effect.DONE if slots.running == pair.new else Effect.REBOOT
        if slots.running != pair.old:
            raise StepError(f"the gateway booted slot {slots.running} before it was written")
        return None

    async def verify(self, job: Job) -> None:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.new)

    async def commit(self, job: Job) -> None:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.new)
        await self._tool.mark_good(job, pair.new)
        if (slots := await self._tool.look(job)).next != pair.new:
            await self._keep(job, pair.new, slots)
        await self._require_next(job, pair.new)
        await _drop(job, ON_TRIAL)

    async def rollback(self, job: Job) -> Effect:
        await self._tool.settle(job)
        pair, slots = await self._read_slots(job)
        await self._keep_old(job, pair, slots)
        return Effect.DONE if slots.running == pair.old else Effect.REBOOT

    async def verify_rollback(self, job: Job) -> None:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.old)
        # The boot into it has used up a try, and the system's own service has held back.
        await self._tool.mark_good(job, pair.old)
        await _drop(job, ON_TRIAL)
        await self._require_next(job, pair.old)

    async def runs_new_slot(self, job: Job) -> bool:
        pair, slots = await self._read_slots(job)
        return slots.running == pair.new

    async def _read_slots(self, job: Job) -> tuple[Pair, Slots]:
        stored = await asyncio.to_thread((job.work_dir / _PAIR_FILE).read_bytes)
        try:
            pair = _PAIR.decode(stored)
        except ValueError:
            raise StepError(f"{job.work_dir / _PAIR_FILE} is damaged") from None
        return pair, await self._tool.look(job)

    async def _is_written(self, job: Job, pair: Pair) -> bool:
        if await _noted(job, _WRITTEN):
            return True
        return await _noted(job, ON_TRIAL) and await self._tool.wrote_unwatched(job, pair.new)

    async def _keep_old(self, job: Job, pair: Pair, slots: Slots) -> None:
        # In this order, so that one slot is bootable at every moment.
        await self._keep(job, pair.old, slots)
        await self._tool.mark_bad(job, pair.new)
        await self._require_next(job, pair.old)

    async def _keep(self, job: Job, slot: str, slots: Slots) -> None:
        # While the other slot is on trial, this one may be next only as its fallback.
        if (slots.running, slots.next) != (slot, slot):
            await self._tool.activate(job, slot)
        await self._tool.mark_good(job, slot)

    async def _require_next(self, job: Job, slot: str) -> None:
        await sync_everything()
        if (chosen := (await self._tool.look(job)).next) != slot:
            raise StepError(f"the bootloader would start {chosen or 'no slot'} next, not {slot}")


def _require_running(slots: Slots, slot: str) -> None:
    if slots.running != slot:
        raise StepError(f"the gateway runs slot {slots.running}, not {slot}")


async def _note(job: Job, name: str) -> None:
    await asyncio.to_thread(files.write_durably, job.work_dir / name, b"")


async def _noted(job: Job, name: str) -> bool:
    return await asyncio.to_thread((job.work_dir / name).exists)


async def _drop(job: Job, name: str) -> None:
    await asyncio.to_thread(files.remove, job.work_dir / name)
    await asyncio.to_thread(files.sync_path, job.work_dir)
