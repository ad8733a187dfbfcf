"""The one writing connection: durable, off the event loop, and honest about damage."""

import asyncio
import itertools
import json
import os
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import TypeVar

from agent.domain.errors import NoSpaceError, TryLaterError
from agent.host.files import remove, rename_durably, sync_path, temporary_name
from agent.host.logs import log
from agent.host.space import is_disk_full, no_space
from agent.store.layout import StateFolder
from agent.store.schema import TABLES, check_version

T = TypeVar("T")

# Given up when the disk fills, so that the journal can still record a rollback.
RESERVE = 512 * 1024
_SIDE_FILES = ("-wal", "-shm", "-journal")


class Database:
    def __init__(self, folder: StateFolder, thread: ThreadPoolExecutor) -> None:
        self._folder = folder
        self._thread = thread
        self._connection: sqlite3.Connection | None = None
        self._synced = True

    async def transact(self, work: Callable[[sqlite3.Connection], T], *, synced: bool = True) -> T:
        """Run `work` as one transaction, which is on disk when this returns.

        Unless it is `synced`, a power cut may undo it until the next write that is.
        Raises TryLaterError if it cannot be. `work` raises ValueError for content that makes no
        sense, which counts as damage: the file is set aside, and a new one remembers the loss.
        """
        return await self._in_thread(lambda: self._guarded(work, synced))

    async def hold_reserve(self) -> None:
        def allocate() -> None:
            try:
                # Written out, and incompressible: ext3 and UBIFS have no fallocate(2).
                with open(self._folder.reserve, "wb", opener=_private) as file:
                    file.write(os.urandom(RESERVE))
            except OSError as error:
                raise self._trouble(error) from None

        await self._in_thread(allocate)

    async def release_reserve(self) -> None:
        await self._in_thread(lambda: remove(self._folder.reserve))

    async def ping(self) -> None:
        """Returns once the thread has done what was asked of it before. Touches no file."""
        await self._in_thread(lambda: None)

    async def close(self) -> None:
        await self._in_thread(self._disconnect)

    async def _in_thread(self, call: Callable[[], T]) -> T:
        # A canceled caller's write is still made, and in its turn; its error then goes unheard.
        future = asyncio.get_running_loop().run_in_executor(self._thread, call)
        future.add_done_callback(asyncio.Future.exception)
        await asyncio.wait([future])
        return future.result()

    def _guarded(self, work: Callable[[sqlite3.Connection], T], synced: bool) -> T:
        try:
            connection = self._connection or self._connect()
            if synced != self._synced:
                connection.execute(f"PRAGMA synchronous = {'FULL' if synced else 'NORMAL'}")
                self._synced = synced
            with connection:
                connection.execute("BEGIN")
                return work(connection)
        except (sqlite3.Error, OSError, ValueError) as error:
            if _is_damage(error):
                raise self._set_aside(error) from None
            try:
                self._folder.reserve.unlink()
            except OSError:
                raise self._trouble(error) from None
            return self._guarded(work, synced)

    def _connect(self) -> sqlite3.Connection:
        path = self._folder.database
        if not path.exists():
            self._create()
        elif path.stat().st_size == 0:
            # SQLite would take it for a new database, and delete the log beside it.
            raise sqlite3.DatabaseError("it is empty")
        connection = self._connection = sqlite3.connect(path, isolation_level=None, timeout=30)
        try:
            check_version(connection, path)
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)
            connection.execute("PRAGMA synchronous = FULL")
            self._synced = True
            # Keeps the log smaller than the reserve.
            connection.execute("PRAGMA wal_autocheckpoint = 64")
            connection.execute(f"PRAGMA journal_size_limit = {RESERVE}")
        except BaseException:
            self._disconnect()
            raise
        return connection

    def _create(self) -> None:
        """Atomic, so that an empty or partial file is always damage and never a first start."""
        path = self._folder.database
        aside = sorted(self._folder.path.glob(f"{path.name}.damaged-*[0-9]"), key=os.path.getctime)
        loss = f"the damaged state database is kept as {aside[-1]}" if aside else None
        if loss is None and any([*self._folder.work.glob("*"), *self._folder.cache.glob("*")]):
            loss = f"the state database {path} was missing"
        temporary = temporary_name(path)
        for leftover in (temporary, *_side_files(temporary), *_side_files(path)):
            remove(leftover)
        open(temporary, "xb", opener=_private).close()
        with closing(sqlite3.connect(temporary, isolation_level=None)) as connection:
            connection.executescript(f"PRAGMA synchronous = OFF; BEGIN; {TABLES} COMMIT;")
            memory = json.dumps({"unhandled_loss": loss, "versions_lost": bool(loss)})
            connection.execute("INSERT INTO memory VALUES (1, ?)", (memory,))
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
        sync_path(temporary)
        rename_durably(temporary, path)

    def _set_aside(self, error: Exception) -> TryLaterError:
        path = self._folder.database
        names = (path.with_name(f"{path.name}.damaged-{n}") for n in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        self._disconnect()
        try:
            rename_durably(path, aside)
            for old, new in zip(_side_files(path), _side_files(aside), strict=True):
                if old.exists():
                    old.rename(new)
        except OSError as trouble:
            return self._trouble(trouble)
        reason = str(error).splitlines()[0]
        log.error("the state database is damaged", reason=reason, kept_as=str(aside))
        return DamagedStateError(f"{path} is damaged ({reason}); it is kept as {aside}")

    def _trouble(self, error: Exception) -> TryLaterError:
        if is_disk_full(error) or getattr(error, "sqlite_errorname", "") in _FULL:
            return _FullStateError(str(no_space(self._folder.path, RESERVE)))
        return UnwritableStateError(f"cannot write {self._folder.database}: {error}")

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


class UnwritableStateError(TryLaterError):
    """Nothing can be journalled, so nothing may be installed."""


class _FullStateError(UnwritableStateError, NoSpaceError):
    pass


class DamagedStateError(TryLaterError):
    """The database was set aside. The next transaction starts a new one."""


_FULL = ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE")


@asynccontextmanager
async def open_database(folder: StateFolder) -> AsyncIterator[Database]:
    """Holds the folder's lock. Raises AgentRunningError, or ConfigError for a newer schema."""
    lock = await asyncio.to_thread(folder.lock)
    thread = ThreadPoolExecutor(1, "database")
    database = Database(folder, thread)
    try:
        yield database
    finally:
        await database.close()
        thread.shutdown(wait=False)
        os.close(lock)


def _is_damage(error: Exception) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        # A missing table or undecodable text; the others are about the disk or a lock.
        return getattr(error, "sqlite_errorname", "SQLITE_ERROR") == "SQLITE_ERROR"
    return type(error) is sqlite3.DatabaseError or isinstance(error, ValueError)


def _side_files(path: Path) -> list[Path]:
    return [path.with_name(path.name + suffix) for suffix in _SIDE_FILES]


def _private(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)
