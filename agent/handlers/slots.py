"""Switching between two root file systems, whichever tool writes them.

The slots are named once, in `backup`: "the other slot" changes its meaning with a reboot.
Nothing is ever written unless the old slot is running and is the one that boots next.
"""

import asyncio
from dataclasses import dataclass
from typing import Protocol

from agent.domain.errors import DefiniteError, RebootFirstError, StepError
from agent.domain.handler import Effect, Job
from agent.host import files
from agent.host.commands import sync_everything
from agent.store.codec import Codec

# A public name: the system's own mark-good service must hold back while this file exists.
ON_TRIAL = "slot-on-trial"
_WRITTEN = "slot-written"
# The boot in which the new slot may have been armed without `next` showing it, as with tryboot.
_ARMED_UNSEEN = "slot-armed-in-boot"
_PAIR_FILE = "slots.json"
_WITHOUT_TWIN = "slots-without-twin"  # what a rollback leaves as the image wrote it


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
    # Whether its `write` may start the trial, and a trial may leave the old slot as `next`.
    # Otherwise only `activate` starts one, whatever the image has told the bootloader.
    knows_trials: bool

    async def look(self, job: Job) -> Slots: ...

    async def settle(self, job: Job) -> None:
        """Wait for an install that goes on without the agent."""

    async def inspect(self, job: Job, slots: Slots) -> str | None:
        """Raises StepError unless the image writes the other slot, and can be undone.

        For an irreversible module, names what cannot.
        """

    async def write(self, job: Job, slot: str) -> None: ...

    async def has_activated(self, job: Job, slot: str) -> bool:
        """Whether the tool's own records prove that the slot was written and then activated."""

    async def activate(self, job: Job, slot: str) -> None: ...

    async def mark_good(self, job: Job, slot: str) -> None: ...

    async def mark_bad(self, job: Job, slot: str) -> None: ...


class SlotSwitch:
    """The steps of a handler that `switches_root`."""

    def __init__(self, tool: SlotTool) -> None:
        self._tool = tool

    async def backup(self, job: Job) -> None:
        slots = await self._tool.look(job)
        if lasting := await self._tool.inspect(job, slots):
            await write_note(job, _WITHOUT_TWIN, lasting)
        await write_note(job, _PAIR_FILE, _PAIR.encode(Pair(slots.running, slots.other)))

    async def install(self, job: Job) -> Effect:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.old)
        await drop_note(job, _WRITTEN)
        await self._keep_old(job, pair, slots)
        await write_note(job, ON_TRIAL)
        await self._expect_arming(job)
        await self._tool.write(job, pair.new)
        await sync_everything()
        await write_note(job, _WRITTEN)
        return await (self._disarm(job) if job.arms_later else self._arm(job, pair))

    async def resume(self, job: Job) -> Effect | None:
        await self._tool.settle(job)
        pair, slots = await self._read_slots(job)
        if await self._is_written(job, pair):
            await sync_everything()
            await write_note(job, _WRITTEN)
            if job.arms_later:
                return await self._disarm(job)
            if slots.running == pair.new:
                return Effect.DONE
            await write_note(job, ON_TRIAL)
            if slots.next != pair.new:  # this boot may have used up the old slot's try
                await self._keep(job, pair.old, slots)
            await self._expect_arming(job)
            return await self._arm(job, pair)
        if slots.running != pair.old:
            raise DefiniteError(f"the gateway booted slot {slots.running} before it was written")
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
        await drop_note(job, ON_TRIAL)

    async def rollback(self, job: Job) -> Effect:
        await self._tool.settle(job)
        pair, slots = await self._read_slots(job)
        await self._keep_old(job, pair, slots)
        if job.failed and await self._is_armed_unseen(job, pair):
            raise RebootFirstError(f"only a reboot uses up the trial of slot {pair.new}")
        return Effect.DONE if slots.running == pair.old else Effect.REBOOT

    async def verify_rollback(self, job: Job) -> None:
        pair, slots = await self._read_slots(job)
        _require_running(slots, pair.old)
        if await self._is_armed_unseen(job, pair):
            raise DefiniteError(f"slot {pair.new} is still armed for the next boot")
        # The boot into it has used up a try, and the system's own service has held back.
        await self._tool.mark_good(job, pair.old)
        await drop_note(job, ON_TRIAL)
        await self._require_next(job, pair.old)
        if kept := await read_note(job, _WITHOUT_TWIN):
            job.note(
                f"{job.module.id} is irreversible: {kept} has no twin, and was not rolled back"
            )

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
        if await has_note(job, _WRITTEN):
            return True
        return await has_note(job, ON_TRIAL) and await self._tool.has_activated(job, pair.new)

    async def _expect_arming(self, job: Job) -> None:
        if self._tool.knows_trials:
            await write_note(job, _ARMED_UNSEEN, job.boot_id)

    async def _arm(self, job: Job, pair: Pair) -> Effect:
        knows_trials = self._tool.knows_trials
        if not knows_trials or (await self._tool.look(job)).next != pair.new:
            await self._tool.activate(job, pair.new)
        await sync_everything()
        slots = await self._tool.look(job)
        if not (knows_trials and slots.next == pair.old):
            _require_chosen(slots, pair.new)
            await drop_note(job, _ARMED_UNSEEN)
        return Effect.REBOOT

    async def _disarm(self, job: Job) -> Effect:
        """RAUC arms the slot that it has written, and so may a .swu. The wait may last for days."""
        pair, slots = await self._read_slots(job)
        await self._keep_old(job, pair, slots)
        if slots.running != pair.old:
            raise RebootFirstError(f"slot {pair.new} has booted before its turn")
        if not await self._is_armed_unseen(job, pair):
            await drop_note(job, ON_TRIAL)
        return Effect.DONE

    async def _is_armed_unseen(self, job: Job, pair: Pair) -> bool:
        """Such a trial cannot be called off, but it lasts for one boot only."""
        this_boot = await read_note(job, _ARMED_UNSEEN) == job.boot_id
        return this_boot and await self._tool.has_activated(job, pair.new)

    async def _keep_old(self, job: Job, pair: Pair, slots: Slots) -> None:
        if slots.next == pair.new:
            await drop_note(job, _ARMED_UNSEEN)
        # In this order, so that one slot is bootable at every moment.
        await self._keep(job, pair.old, slots)
        await self._tool.mark_bad(job, pair.new)
        await self._require_next(job, pair.old)

    async def _keep(self, job: Job, slot: str, slots: Slots) -> None:
        # While the other slot is on trial, this one may be next only as its fallback. With tryboot
        # it is still the default, and activating it then would make the other one the default.
        settled = slots.running == slot or await has_note(job, _ARMED_UNSEEN)
        if not (settled and slots.next == slot):
            await self._tool.activate(job, slot)
        await self._tool.mark_good(job, slot)

    async def _require_next(self, job: Job, slot: str) -> None:
        await sync_everything()
        _require_chosen(await self._tool.look(job), slot)


def _require_chosen(slots: Slots, slot: str) -> None:
    if slots.next != slot:
        raise StepError(f"the bootloader would start {slots.next or 'no slot'} next, not {slot}")


def _require_running(slots: Slots, slot: str) -> None:
    if slots.running != slot:
        raise DefiniteError(f"the gateway runs slot {slots.running}, not {slot}")


async def write_note(job: Job, name: str, text: str = "") -> None:
    await asyncio.to_thread(files.write_durably, job.work_dir / name, text.encode())


async def read_note(job: Job, name: str) -> str | None:
    try:
        return await asyncio.to_thread((job.work_dir / name).read_text, "utf-8", "replace")
    except FileNotFoundError:
        return None


async def has_note(job: Job, name: str) -> bool:
    return await read_note(job, name) is not None


async def drop_note(job: Job, name: str) -> None:
    await asyncio.to_thread(files.remove, job.work_dir / name)
    await asyncio.to_thread(files.sync_path, job.work_dir)
