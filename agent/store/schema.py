"""The database's format. Values that have a structure are JSON, and unknown members are ignored."""

import sqlite3
from pathlib import Path

from agent.domain.errors import ConfigError

VERSION = 1

TABLES = f"""
-- The open update, if any. Its progress has a table of its own, so that a step writes one page.
CREATE TABLE open_update (
    one INTEGER PRIMARY KEY CHECK (one = 1),
    summary TEXT NOT NULL, content TEXT NOT NULL, steps TEXT NOT NULL);
CREATE TABLE progress (one INTEGER PRIMARY KEY CHECK (one = 1), content TEXT NOT NULL);
CREATE TABLE memory (one INTEGER PRIMARY KEY CHECK (one = 1), content TEXT NOT NULL);
CREATE TABLE history (id INTEGER PRIMARY KEY, summary TEXT NOT NULL);
CREATE TABLE installed (module_id TEXT PRIMARY KEY, content TEXT NOT NULL);
CREATE TABLE things (
    thing_id TEXT PRIMARY KEY, digest TEXT NOT NULL,
    created TEXT NOT NULL, modified TEXT NOT NULL, revision INTEGER NOT NULL);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, channel TEXT NOT NULL, update_id TEXT NOT NULL,
    interim INTEGER NOT NULL, payload TEXT NOT NULL, parked TEXT);
PRAGMA user_version = {VERSION};
"""


def check_version(connection: sqlite3.Connection, path: Path) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise ConfigError(
            f"{path} has schema version {version}, and this agent knows only {VERSION}; "
            "install the newer agent again"
        )
    if version < 1:
        raise sqlite3.DatabaseError("it is empty")
