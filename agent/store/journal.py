"""The open update, past updates, installed versions and the agent's memory."""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from agent.domain.flights import from_stored
from agent.domain.installed import Installed
from agent.domain.memory import Memory
from agent.domain.outcome import Entry, describe_update
from agent.domain.plan import Plan
from agent.domain.recipe import Digest
from agent.domain.steps import Step
from agent.domain.system import System
from agent.domain.update import Progress, Update
from agent.store.codec import Codec
from agent.store.database import Database
from agent.store.outbox import Message, enqueue
from agent.store.reading import count_undelivered, read_latest
from agent.store.things import record_things

MAX_HISTORY = 100

_UPDATE = Codec(Update)
_STEPS = Codec(tuple[Step, ...])
_PROGRESS = Codec(Progress)
_MEMORY = Codec(Memory)
_INSTALLED = Codec(Installed)


@dataclass(frozen=True)
class Known:
    """What the database knows about the modules."""

    memory: Memory
    installed: Mapping[str, Installed]

    @property
    def held_digests(self) -> set[Digest]:
        """Artifacts of installed versions, and of repairs, which must stay in the cache."""
        held = {a.digest for installed in self.installed.values() for a in installed.artifacts}
        return held | {file.digest for repair in self.memory.repairs for file in repair.files}


def read_known(connection: sqlite3.Connection) -> Known:
    rows = connection.execute("SELECT module_id, content FROM installed")
    installed = {module_id: _INSTALLED.decode(content) for module_id, content in rows}
    return Known(_read_memory(connection), installed)


def read_update(connection: sqlite3.Connection) -> Update | None:
    query = "SELECT u.content, u.steps, p.content FROM open_update u, progress p"
    row = connection.execute(query).fetchone()
    if row is None:
        return None
    steps, progress = _STEPS.decode(row[1]), from_stored(_PROGRESS.decode(row[2]))
    return replace(_UPDATE.decode(row[0]), steps=steps, progress=progress)


class Journal:
    """Each method is one durable transaction, which includes the messages that it is given."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def load(self) -> Update | None:
        return await self._database.transact(read_update)

    async def open(self, update: Update, messages: Sequence[Message]) -> None:
        update = replace(update)

        def work(connection: sqlite3.Connection) -> None:
            summary = json.dumps(describe_update(update))
            row = (summary, _UPDATE.encode(replace(update, steps=())), _STEPS.encode(update.steps))
            connection.execute("INSERT INTO open_update VALUES (1, ?, ?, ?)", row)
            _write_progress(connection, update.progress)
            enqueue(connection, messages)

        await self._database.transact(work)

    async def save(
        self,
        progress: Progress,
        steps: tuple[Step, ...] | None,
        messages: Sequence[Message],
        synced: bool = True,
    ) -> None:
        def work(connection: sqlite3.Connection) -> None:
            _write_progress(connection, progress)
            if steps is not None:
                connection.execute("UPDATE open_update SET steps = ?", (_STEPS.encode(steps),))
            enqueue(connection, messages)

        await self._database.transact(work, synced=synced)

    async def replace_plan(self, update: Update, plan: Plan) -> None:
        """Only before the first side effect, and with a plan that has the same steps."""
        content = _UPDATE.encode(replace(update, plan=plan, steps=()))
        query = "UPDATE open_update SET content = ?"
        await self._database.transact(lambda connection: connection.execute(query, (content,)))
        update.plan = plan

    async def close(
        self,
        entry: Entry | None,
        installed: Callable[[Mapping[str, Installed]], Mapping[str, Installed]],
        remember: Callable[[Memory], Memory],
        messages: Sequence[Message],
    ) -> None:
        def work(connection: sqlite3.Connection) -> None:
            connection.execute("DELETE FROM open_update")
            connection.execute("DELETE FROM progress")
            if entry:
                connection.execute("INSERT INTO history (summary) VALUES (?)", (json.dumps(entry),))
            connection.execute(
                "DELETE FROM history WHERE id <= (SELECT max(id) FROM history) - ?", (MAX_HISTORY,)
            )
            records = installed(read_known(connection).installed)
            connection.executemany(
                "INSERT OR REPLACE INTO installed VALUES (?, ?)",
                [(module_id, _INSTALLED.encode(what)) for module_id, what in records.items()],
            )
            _amend_memory(connection, remember)
            enqueue(connection, messages)

        await self._database.transact(work)

    async def known(self) -> Known:
        return await self._database.transact(read_known)

    async def memory(self) -> Memory:
        return await self._database.transact(_read_memory)

    async def remember(self, change: Callable[[Memory], Memory]) -> Memory:
        """Writes nothing if nothing changes."""
        return await self._database.transact(lambda connection: _amend_memory(connection, change))

    async def record_things(self, system: System) -> None:
        await self._database.transact(lambda connection: record_things(connection, system))

    async def latest(self) -> Entry | None:
        return await self._database.transact(read_latest)

    async def undelivered(self) -> int:
        """How many final reports wait for the server."""
        return await self._database.transact(count_undelivered)

    async def hold_reserve(self) -> None:
        await self._database.hold_reserve()

    async def release_reserve(self) -> None:
        await self._database.release_reserve()


def _write_progress(connection: sqlite3.Connection, progress: Progress) -> None:
    content = _PROGRESS.encode(progress)
    connection.execute("INSERT OR REPLACE INTO progress VALUES (1, ?)", (content,))


def _read_memory(connection: sqlite3.Connection) -> Memory:
    row = connection.execute("SELECT content FROM memory").fetchone()
    return _MEMORY.decode(row[0]) if row else Memory()


def _amend_memory(connection: sqlite3.Connection, change: Callable[[Memory], Memory]) -> Memory:
    before = _read_memory(connection)
    after = change(before)
    if after != before:
        connection.execute("INSERT OR REPLACE INTO memory VALUES (1, ?)", (_MEMORY.encode(after),))
    return after
