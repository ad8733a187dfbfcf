"""Replies on the wire: every route passes through here, so every route can be made to fail."""

import asyncio
import json
import os
import time
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field
from pathlib import Path

from aiohttp import web

CHUNK = 256 * 1024
MAX_RECORDS = 100_000
ROUTES = (
    *("token", "system_reports", "update_reports", "tags", "recipes", "recipe"),
    *("recipe_file", "recipe_signatures", "artifact", "cdn"),
)


@dataclass
class Fault:
    """What goes wrong with the next `times` requests (None: all) to a route, after `skip` good.

    With `status` or `body` the request is not acted on. Otherwise it is, and only the reply
    suffers: `drop_after=0` on a report is a lost acknowledgement.
    """

    times: int | None = 1
    skip: int = 0
    status: int | None = None
    body: bytes | None = None
    retry_after: float | str | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    delay: float = 0  # seconds before the reply begins
    drop_after: int | None = None  # bytes of the body
    stall_after: int | None = None  # bytes of the body; silent until `clear_faults`
    rate: int | None = None  # bytes a second
    ignore_range: bool = False


@dataclass
class Exchange:
    route: str
    method: str
    target: str  # path and query, as sent
    headers: Mapping[str, str]
    time: float  # monotonic
    status: int | None = None  # None until, and unless, a reply begins
    bytes_sent: int = 0
    dropped: bool = False


@dataclass(frozen=True)
class FilePart:
    path: Path
    start: int
    length: int

    def __len__(self) -> int:
        return self.length


@dataclass
class Reply:
    status: int = 200
    body: bytes | FilePart = b""
    headers: dict[str, str] = field(default_factory=dict)


def json_reply(value: object, status: int = 200) -> Reply:
    return Reply(status, json.dumps(value).encode(), {"Content-Type": "application/json"})


class RefusalError(Exception):
    """Ends a request with an error reply."""

    def __init__(
        self, status: int, error: str, description: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(description)
        self.reply = json_reply({"error": error, "error_description": description}, status)
        self.reply.headers.update(headers or {})


Responder = Callable[[web.BaseRequest], Awaitable[Reply]]


class Transport:
    def __init__(self, tell: Callable[[str], None]) -> None:
        self.exchanges: deque[Exchange] = deque(maxlen=MAX_RECORDS)
        self.outage = False
        self._faults: dict[str, list[Fault]] = {route: [] for route in ROUTES}
        self._cleared = asyncio.Event()
        self._tell = tell

    def inject(self, route: str, fault: Fault) -> None:
        if route not in self._faults:
            raise ValueError(f"no route {route!r}; there are: {', '.join(ROUTES)}")
        self._faults[route].append(fault)

    def clear_faults(self) -> None:
        for faults in self._faults.values():
            faults.clear()
        self._cleared.set()
        self._cleared = asyncio.Event()

    def _next_fault(self, route: str) -> Fault:
        for fault in self._faults.get(route, []):
            if fault.skip > 0:
                fault.skip -= 1
                break
            if fault.times is None:
                return fault
            if fault.times > 0:
                fault.times -= 1
                return fault
        return Fault()

    async def serve(
        self, route: str, request: web.BaseRequest, respond: Responder
    ) -> web.StreamResponse:
        exchange = Exchange(
            route, request.method, request.raw_path, request.headers, time.monotonic()
        )
        self.exchanges.append(exchange)
        response = web.StreamResponse()
        try:
            if self.outage:
                raise ConnectionAbortedError
            fault, cleared = self._next_fault(route), self._cleared
            reply = await self._reply(request, respond, fault)
            await asyncio.sleep(fault.delay)
            response.set_status(reply.status)
            response.headers.update({**reply.headers, **fault.headers})
            if fault.retry_after is not None:
                response.headers["Retry-After"] = str(fault.retry_after)
            response.content_length = len(reply.body)
            exchange.status = reply.status
            await response.prepare(request)
            await self._send(response, reply.body, fault, exchange, cleared)
        except OSError:
            exchange.dropped = True
            if request.transport is not None:
                request.transport.close()
        return response

    async def _reply(self, request: web.BaseRequest, respond: Responder, fault: Fault) -> Reply:
        if fault.status is not None or fault.body is not None:
            return Reply(fault.status or 200, fault.body or b"")
        if fault.ignore_range:
            headers = {k: v for k, v in request.headers.items() if k.lower() != "range"}
            request = request.clone(headers=headers)
        try:
            return await respond(request)
        except RefusalError as refusal:
            status = refusal.reply.status
            self._tell(f"refused {request.method} {request.path} with {status}: {refusal}")
            return refusal.reply

    async def _send(
        self,
        response: web.StreamResponse,
        body: bytes | FilePart,
        fault: Fault,
        exchange: Exchange,
        cleared: asyncio.Event,
    ) -> None:
        async def send_until(end: int) -> None:
            size = min(CHUNK, max(1, fault.rate // 20)) if fault.rate else CHUNK
            async with aclosing(_chunks(body, exchange.bytes_sent, end, size)) as chunks:
                async for chunk in chunks:
                    await asyncio.sleep(len(chunk) / fault.rate if fault.rate else 0)
                    if self.outage:
                        raise ConnectionAbortedError
                    exchange.bytes_sent += len(chunk)
                    await response.write(chunk)

        end = len(body) if fault.drop_after is None else min(len(body), fault.drop_after)
        if fault.stall_after is not None and fault.stall_after < end:
            await send_until(fault.stall_after)
            await cleared.wait()
        await send_until(end)
        if end < len(body):
            raise ConnectionAbortedError


async def _chunks(
    body: bytes | FilePart, start: int, end: int, size: int
) -> AsyncGenerator[bytes, None]:
    for offset in range(start, end, size):
        length = min(size, end - offset)
        if isinstance(body, bytes):
            yield body[offset : offset + length]
        else:
            yield await asyncio.to_thread(_read, body.path, body.start + offset, length)


def _read(path: Path, offset: int, length: int) -> bytes:
    with path.open("rb", buffering=0) as file:
        data = os.pread(file.fileno(), length, offset)
    if len(data) < length:
        raise OSError(f"{path} has become shorter")
    return data
