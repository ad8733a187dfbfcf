"""Wall-clock time, for people and reports only. Timers use the event loop's monotonic clock."""

import time
from datetime import UTC, datetime


def time_after(seconds: float = 0) -> str:
    """Now, or so many seconds from now, in ISO 8601."""
    return datetime.fromtimestamp(time.time() + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
