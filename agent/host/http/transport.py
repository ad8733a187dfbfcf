"""Single requests on the wire: connections, TLS and the proxy. Follows no redirect."""

import asyncio
import base64
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

from yarl import URL

from agent import __version__
from agent.domain.errors import ConfigError
from agent.host.http.failures import NETWORK_ERRORS, PROXY_LOGIN_REFUSED, explain, silence
from agent.host.http.library import aiohttp
from agent.host.http.reply import Reply
from agent.host.http.tls import TlsContext
from agent.host.http.urls import MAX_LINK_LENGTH, has_login, same_origin

_READ_BUFFER = 256 * 1024  # aiohttp holds up to twice this for each connection
_SLOWEST_UPLOAD = 1024  # bytes a second; the kernel's buffer hides an upload's real progress


@dataclass(frozen=True)
class HttpSettings:
    server: URL  # its origin alone sees the credentials and the client certificate
    stall_timeout: float = 60
    allow_http: bool = False
    ca_file: Path | None = None
    client_cert: Path | None = None
    client_key: Path | None = None
    proxy: URL | None = field(default=None, repr=False)


class Transport:
    def __init__(self, settings: HttpSettings, session: aiohttp.ClientSession) -> None:
        self.settings = settings
        self._session = session
        self._anonymous = TlsContext(settings.ca_file)
        self._identified = (
            TlsContext(settings.ca_file, settings.client_cert, settings.client_key)
            if settings.client_cert
            else self._anonymous
        )

    async def check_files(self) -> None:
        await self._identified.check_files()

    @asynccontextmanager
    async def exchange(
        self,
        method: str,
        url: URL,
        headers: Mapping[str, str],
        body: bytes | None = None,
        *,
        redirected: bool = False,
    ) -> AsyncIterator[Reply]:
        options = await self._options(url, headers)
        stall_timeout = self.settings.stall_timeout
        timer = asyncio.timeout(stall_timeout + len(body or b"") // _SLOWEST_UPLOAD)
        try:
            async with timer:
                response = await self._session.request(
                    method, url, data=body, allow_redirects=False, **options
                )
        except NETWORK_ERRORS as error:
            raise (
                silence(url, stall_timeout) if timer.expired() else explain(error, url)
            ) from None
        try:
            # tinyproxy says 401, not 407, to a wrong password.
            challenge = response.headers.get("WWW-Authenticate", "").lower()
            if self.settings.proxy and response.status == 401 and "tinyproxy" in challenge:
                raise ConfigError(PROXY_LOGIN_REFUSED)
            yield Reply(response, url, stall_timeout, redirected=redirected)
        finally:
            # This closes the connection, unless the body has arrived in full.
            response.release()

    async def _options(self, url: URL, headers: Mapping[str, str]) -> dict[str, Any]:
        options: dict[str, Any] = {"headers": dict(headers)}
        if url.scheme == "https":
            is_server = same_origin(url, self.settings.server)
            options["ssl"] = await (self._identified if is_server else self._anonymous).get()
        if proxy := self.settings.proxy:
            options["proxy"] = proxy.origin()
            if has_login(proxy):
                login = unquote_to_bytes(f"{proxy.raw_user or ''}:{proxy.raw_password or ''}")
                # In a tunnel, the request's own headers go past the proxy to the server.
                carrier = "proxy_headers" if url.scheme == "https" else "headers"
                options.setdefault(carrier, {})["Proxy-Authorization"] = basic_login(login)
        return options


def basic_login(user_and_password: bytes) -> str:
    return "Basic " + base64.b64encode(user_and_password).decode()


@asynccontextmanager
async def open_transport(settings: HttpSettings) -> AsyncIterator[Transport]:
    """Makes no request. Raises ConfigError if the CA or certificate files are of no use."""
    async with aiohttp.ClientSession(
        headers={"User-Agent": f"soup-agent/{__version__}"},
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(total=None),
        auto_decompress=False,
        read_bufsize=_READ_BUFFER,
        max_field_size=MAX_LINK_LENGTH,
    ) as session:
        transport = Transport(settings, session)
        await transport.check_files()
        yield transport
