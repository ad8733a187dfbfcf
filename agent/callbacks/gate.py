"""A small HTTP server for a port that strangers can reach."""

import asyncio
import ipaddress
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from aiohttp import web

from agent.host.logs import log

MAX_CONNECTIONS = 16
CONNECTION_LIFETIME = 15
_COMPLAINT_INTERVAL = 60

Respond = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

# aiohttp would log a malformed request with a traceback, and quote what may be a password.
_SILENT = logging.Logger("callback listener", logging.CRITICAL)


class Gate:
    """Other addresses are hung up on before TLS begins; connections are few and short-lived."""

    def __init__(self, allow: Sequence[str], tls: ssl.SSLContext | None) -> None:
        self._networks = [ipaddress.ip_network(network) for network in allow]
        self._tls = tls
        self._quiet_until: dict[str, float] = {}

    async def serve(self, listening: socket.socket, respond: Respond) -> NoReturn:
        """Until canceled. Raises OSError if the socket breaks."""
        loop = asyncio.get_running_loop()
        server = web.Server(respond, access_log=None, logger=_SILENT, auto_decompress=False)
        visits: set[asyncio.Task[None]] = set()
        try:
            while True:
                with suppress(ConnectionError):
                    connection, (peer, *_) = await loop.sock_accept(listening)
                    if obstacle := self._obstacle(peer, len(visits)):
                        connection.close()
                        self.complain(obstacle, peer)
                    else:
                        visit = asyncio.create_task(self._visit(server, connection, peer))
                        visits.add(visit)
                        visit.add_done_callback(visits.discard)
                # A waiting connection is accepted without a pause, so a flood would never yield.
                await asyncio.sleep(0)
        finally:
            for visit in visits:
                visit.cancel()
            await asyncio.gather(*visits, return_exceptions=True)
            await server.shutdown(0.1)

    def complain(self, reason: str, peer: str | None) -> None:
        """Each reason at most once a minute, so that no stranger can fill the log."""
        now = asyncio.get_running_loop().time()
        if now >= self._quiet_until.get(reason, now):
            self._quiet_until[reason] = now + _COMPLAINT_INTERVAL
            log.warning("refused a callback", reason=reason, sender=peer)

    def _obstacle(self, peer: str, open_connections: int) -> str | None:
        address = ipaddress.ip_address(peer)
        address = getattr(address, "ipv4_mapped", None) or address
        if not any(address in network for network in self._networks):
            return "its address is not in callback_listener.allow"
        return "too many connections are open" if open_connections >= MAX_CONNECTIONS else None

    async def _visit(self, server: web.Server, connection: socket.socket, peer: str) -> None:
        loop, transport = asyncio.get_running_loop(), None
        try:
            async with asyncio.timeout(CONNECTION_LIFETIME):
                transport, _ = await loop.connect_accepted_socket(
                    server, connection, ssl=self._tls, ssl_shutdown_timeout=1 if self._tls else None
                )
                while not transport.is_closing():  # noqa: ASYNC110 (a transport has no such event)
                    await asyncio.sleep(0.05)
        except TimeoutError:
            self.complain("it took too long", peer)
        except OSError:
            self.complain("the TLS handshake failed", peer)
        finally:
            if transport and not transport.is_closing():
                transport.abort()
