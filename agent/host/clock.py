"""Wall-clock time, for people and reports only. Timers use the event loop's monotonic clock."""

import time
from datetime import UTC, datetime

# 2025-01-01. A gateway without a battery starts long before this, until it is told the time.
EARLIEST_PLAUSIBLE_TIME = 1_735_689_600


def time_if_set() -> float | None:
    now = time.time()
    return now if now >= EARLIEST_PLAUSIBLE_TIME else None


def time_after(seconds: float = 0) -> str:
    """Now, or so many seconds from now, in ISO 8601."""
    return datetime.fromtimestamp(time.time() + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
