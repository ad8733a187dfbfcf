"""The daemon as the control API sees it."""

import asyncio
import sqlite3
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Protocol, TypeVar

from agent.config.model import Config
from agent.control.steering import Steering
from agent.domain.outcome import Entry
from agent.store.reading import read_state, read_status
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts

T = TypeVar("T")


class Agent(Protocol):
    """The agent of one configuration."""

    @property
    def config(self) -> Config: ...

    @property
    def steering(self) -> Steering: ...

    async def check(self) -> Entry | None: ...

    async def install_bundle(self, path: Path) -> Entry | None: ...

    async def probe_if_idle(self) -> None: ...


Job = Callable[[Agent], Coroutine[Any, Any, Entry | None]]


class Controlled(Protocol):
    activity: Activity
    interrupts: Interrupts

    @property
    def agent(self) -> Agent:
        """Replaced by a reload, so never kept."""

    async def work(self, job: Job, *, urgent: bool = False) -> Entry | None:
        """Run `job` once nothing else runs. An urgent one ends a round at a safe point."""


async def read(daemon: Controlled, reader: Callable[[sqlite3.Connection], T]) -> T:
    """On a connection of its own: looking neither delays the journal nor repairs it."""
    return await asyncio.to_thread(read_state, daemon.agent.config.state_dir, reader)


async def current_status(daemon: Controlled) -> dict[str, Any]:
    return {"daemon": True, **await read(daemon, read_status), **daemon.activity.snapshot()}
