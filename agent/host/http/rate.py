"""Keeps requests under a server's rate limit."""

import asyncio
from collections import deque

from agent.host.clock import time_after
from agent.host.logs import log


class RateLimit:
    """At most `count` requests in any `period` seconds. Up to that, none waits."""

    def __init__(self, count: int, period: float) -> None:
        self._period = period
        self._starts: deque[float] = deque(maxlen=count)
        self._turn = asyncio.Lock()

    async def acquire(self) -> None:
        now = asyncio.get_running_loop().time
        async with self._turn:
            if len(self._starts) == self._starts.maxlen:
                wait = self._starts[0] + self._period - now()
                if wait >= 1:
                    log.info(
                        "waiting to stay under the server's rate limit", until=time_after(wait)
                    )
                await asyncio.sleep(max(0, wait))
            self._starts.append(now())
