"""Modules as Things, with the times at which the agent first saw them and saw them change."""

import hashlib
import json
import sqlite3
from typing import Any

from agent.domain.system import System
from agent.host.clock import time_after

Thing = dict[str, Any]


def read_things(connection: sqlite3.Connection, system: System) -> list[Thing]:
    """A change that is not yet recorded shows as made just now."""
    stored = {row[0]: row[1:] for row in connection.execute("SELECT * FROM things")}
    now = time_after()
    things = []
    for module in system.modules:
        thing = module.as_thing()
        digest, created, modified, revision = stored.get(thing["thingId"], (None, now, now, 0))
        if digest != _digest(thing["attributes"]):
            modified, revision = now, revision + 1
        times = {"_created": created, "_modified": modified, "_revision": revision}
        things.append(thing | times)
    return sorted(things, key=lambda thing: thing["thingId"])


def record_things(connection: sqlite3.Connection, system: System) -> None:
    """Writes nothing if nothing has changed."""
    stored = dict(connection.execute("SELECT thing_id, revision FROM things"))
    for thing in read_things(connection, system):
        if stored.pop(thing["thingId"], None) != thing["_revision"]:
            times = thing["_created"], thing["_modified"], thing["_revision"]
            row = (thing["thingId"], _digest(thing["attributes"]), *times)
            connection.execute("INSERT OR REPLACE INTO things VALUES (?, ?, ?, ?, ?)", row)
    connection.executemany("DELETE FROM things WHERE thing_id = ?", [(gone,) for gone in stored])


def _digest(attributes: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(attributes, sort_keys=True).encode()).hexdigest()[:32]
