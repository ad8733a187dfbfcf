"""Clears up after SWUpdate in the bootloader's environment, which boot scripts act on."""

import asyncio

from agent.domain.handler import Job
from agent.handlers.slots import drop_note, read_note, write_note
from agent.handlers.swupdate import ustate
from agent.handlers.swupdate.tool import Swupdate
from agent.host.commands import run_step, sync_everything
from agent.host.process import find_program, run

_USTATE_BEFORE = "ustate-before"


class Markers:
    def __init__(self, swupdate: Swupdate) -> None:
        self._swupdate = swupdate

    async def end_trial(self, job: Job, *, of_running_slot: bool) -> None:
        """Otherwise the states that a bootloader sets are left: they may be what takes it back."""
        async with self._swupdate.control_socket(job) as path:
            state = await asyncio.to_thread(ustate.read, path) if path else ustate.NOT_AVAILABLE
            pending = of_running_slot or state in (ustate.INSTALLED, ustate.IN_PROGRESS)
            if path and pending and state not in (ustate.OK, ustate.NOT_AVAILABLE):
                await asyncio.to_thread(ustate.write, path, ustate.OK)
        await sync_everything()

    async def remember_ustate(self, job: Job) -> None:
        """Before an install in place, which must leave it alone, or while a trial is put off."""
        async with self._swupdate.control_socket(job) as path:
            if path:
                state = await asyncio.to_thread(ustate.read, path)
                known = ustate.OK if state == ustate.NOT_AVAILABLE else state
                await write_note(job, _USTATE_BEFORE, known)

    async def restore_ustate(self, job: Job) -> None:
        if not (state := await read_note(job, _USTATE_BEFORE)):
            return
        async with self._swupdate.control_socket(job) as path:
            if path and await asyncio.to_thread(ustate.read, path) != state:
                await asyncio.to_thread(ustate.write, path, state)
        await sync_everything()
        await drop_note(job, _USTATE_BEFORE)

    async def clear_recovery_status(self, job: Job) -> None:
        """A daemon leaves it set when an install fails, and has no request that clears it."""
        settings = job.module.settings
        if not self._swupdate.has_daemon:
            return
        if await asyncio.to_thread(find_program, "fw_printenv", settings.folder):
            query = ("fw_printenv", "-n", "recovery_status")
            answer = await run(query, timeout=settings.probe_timeout, capture=True)
            if answer.code == 0 and answer.stdout.strip():
                (await run_step(job, ("fw_setenv", "recovery_status"))).check()
                await sync_everything()
