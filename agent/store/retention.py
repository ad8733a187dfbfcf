"""Keeps the outbox from growing for receivers that are gone."""

import sqlite3
from collections.abc import Collection


def drop_other_channels(connection: sqlite3.Connection, prefix: str, kept: Collection[str]) -> int:
    """Empty the channels with this prefix, but for `kept`. Returns how many messages went."""
    channels = [name for (name,) in connection.execute("SELECT DISTINCT channel FROM outbox")]
    return sum(
        connection.execute("DELETE FROM outbox WHERE channel = ?", (channel,)).rowcount
        for channel in channels
        if channel.startswith(prefix) and channel not in kept
    )


def keep_latest_updates(connection: sqlite3.Connection, channel: str, limit: int) -> int:
    """Drop all that a channel holds about older updates. Returns how many messages went."""
    older = connection.execute(
        "SELECT channel, update_id FROM outbox WHERE channel = ? "
        "GROUP BY update_id ORDER BY max(id) DESC LIMIT -1 OFFSET ?",
        (channel, limit),
    ).fetchall()
    query = "DELETE FROM outbox WHERE channel = ? AND update_id = ?"
    return sum(connection.execute(query, row).rowcount for row in older)
