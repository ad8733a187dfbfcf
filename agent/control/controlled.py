"""The daemon as the control API sees it."""

import asyncio
import sqlite3
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from agent.daemon.assembly import Agent
from agent.store.reading import read_only, read_status
from agent.update.activity import Activity
from agent.update.engine import Entry
from agent.update.interrupts import Interrupts

T = TypeVar("T")
Job = Callable[[Agent], Coroutine[Any, Any, Entry | None]]


class Controlled(Protocol):
    agent: Agent  # replaced by a reload, so never kept
    activity: Activity
    interrupts: Interrupts

    async def work(self, job: Job, *, urgent: bool = False) -> Entry | None:
        """Run `job` once nothing else runs. An urgent one ends a round at a safe point."""


async def read(daemon: Controlled, reader: Callable[[sqlite3.Connection], T]) -> T:
    """On a connection of its own: looking neither delays the journal nor repairs it."""
    folder = daemon.agent.parts.folder

    def work() -> T:
        with read_only(folder) as connection:
            return reader(connection)

    return await asyncio.to_thread(work)


async def current_status(daemon: Controlled) -> dict[str, Any]:
    return {"daemon": True, **await read(daemon, read_status), **daemon.activity.snapshot()}
