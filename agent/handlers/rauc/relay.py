"""Serves a stream to RAUC on loopback.

RAUC streams from a URL by itself. Through here it needs no credentials, proxy or certificates of
its own, keeps to the bandwidth limit, and sits out an outage.
"""

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from aiohttp import web

from agent.domain.errors import AgentError, StepError
from agent.domain.stream import Stream, StreamHaltedError
from agent.handlers.rauc.peers import may_be_rauc
from agent.host.tasks import in_background

T = TypeVar("T")

_PART = 256 * 1024
_LONGEST_READ = 240  # RAUC has the kernel give up on a read after 300 s
_GRACE = 30  # for RAUC to give up by itself


async def relay(stream: Stream, patience: float, run: Callable[[str], Coroutine[Any, Any, T]]) -> T:
    """`run` gets the URL, and needs no time limit: RAUC has `patience` after each of its reads.

    If RAUC fails because the stream has, the stream's error is raised in place of RAUC's.
    """
    server = _Server(stream)
    runner = web.ServerRunner(web.Server(server.answer, access_log=None), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        url = f"http://127.0.0.1:{runner.addresses[0][1]}{server.path}"
        async with in_background(run(url)) as tool:
            while not tool.done() and not server.is_deserted(patience):
                await asyncio.wait([tool], timeout=min(patience, 1))
    finally:
        await runner.cleanup()
    if server.fault and (tool.cancelled() or tool.exception()):
        raise server.fault
    if tool.cancelled():
        raise StepError(f"rauc timed out after {patience:g}s")
    return tool.result()


class _Server:
    def __init__(self, stream: Stream) -> None:
        self.path = f"/{secrets.token_urlsafe()}/bundle.raucb"
        self.fault: AgentError | None = None
        self._stream, self._clock = stream, asyncio.get_running_loop().time
        self._reading, self._last_read = 0, self._clock()
        self._admitted: set[asyncio.Transport] = set()

    def is_deserted(self, patience: float) -> bool:
        limit = min(patience, _GRACE) if self.fault else patience
        return not self._reading and self._clock() - self._last_read > limit

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        size = self._stream.size
        if request.method != "GET" or not secrets.compare_digest(
            request.raw_path.encode(errors="replace"), self.path.encode()
        ):
            return web.Response(status=404)
        if not await self._admits(request.transport):
            return web.Response(status=403)
        try:
            span = range(size)[request.http_range]
        except ValueError:
            span = range(0)
        if not span:
            return web.Response(status=416, headers={"Content-Range": f"bytes */{size}"})
        reply = web.StreamResponse()
        reply.content_length = len(span)
        if "Range" in request.headers:
            reply.set_status(206)
            reply.headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        with suppress(ConnectionError):
            for start in span[::_PART]:
                if (data := await self._read(start, min(start + _PART, span.stop))) is None:
                    if not reply.prepared:
                        return web.Response(status=404)  # RAUC tries again after any other
                    reply.force_close()
                    break
                await reply.prepare(request)
                await reply.write(data)
        return reply

    async def _admits(self, connection: asyncio.Transport | None) -> bool:
        """Another user could read the image, and have it fetched again and again."""
        if connection and connection not in self._admitted:
            own, peer = map(connection.get_extra_info, ("sockname", "peername"))
            if peer and await asyncio.to_thread(may_be_rauc, own[1], peer[1]):
                self._admitted = {connection, *(c for c in self._admitted if not c.is_closing())}
        return connection in self._admitted

    async def _read(self, start: int, stop: int) -> bytes | None:
        if self.fault:
            return None
        self._reading += 1
        try:
            async with asyncio.timeout(_LONGEST_READ):
                return await self._stream.read(start, stop)
        except TimeoutError:
            reason = f"the stream will begin anew: RAUC cannot wait more than {_LONGEST_READ}s"
            self.fault = self.fault or StreamHaltedError(reason)
        except AgentError as error:
            self.fault = self.fault or error
        finally:
            self._reading, self._last_read = self._reading - 1, self._clock()
        return None
