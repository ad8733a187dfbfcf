"""One bandwidth limit, shared by all downloads."""

from asyncio import sleep
from time import monotonic

_TURN = 0.05  # seconds' worth of bytes that one download takes at a time
_CATCH_UP = 0.2  # a late wake-up is made good, but a long pause earns no burst


class Pacer:
    def __init__(self, bytes_per_second: int) -> None:
        self.portion = max(1, int(bytes_per_second * _TURN))
        self._rate = bytes_per_second
        self._paid_until: float | None = None

    async def admit(self, size: int) -> None:
        now = monotonic()
        start = now if self._paid_until is None else max(self._paid_until, now - _CATCH_UP)
        self._paid_until = start + size / self._rate
        await sleep(self._paid_until - now)
