"""Requests to one server and to wherever its links lead: credentials, redirects, rate limits."""

from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager

from yarl import URL

from agent.host.http.credentials import Credentials
from agent.host.http.failures import UnusableReplyError
from agent.host.http.rate import RateLimit
from agent.host.http.reply import Reply
from agent.host.http.transport import Transport
from agent.host.http.urls import has_login, is_loopback, resolve, same_origin, shown

MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)
_REDIRECTS_THAT_KEEP_THE_BODY = (307, 308)


class HttpClient:
    """Credentials go to the server's own origin only, and https never leads to http."""

    def __init__(
        self,
        transport: Transport,
        credentials: Credentials | None = None,
        reads: RateLimit | None = None,
        writes: RateLimit | None = None,
    ) -> None:
        self._transport, self._credentials = transport, credentials
        self._reads, self._writes = reads, writes
        self._settings = transport.settings
        self._last_token = ""

    def is_server(self, url: URL) -> bool:
        return same_origin(url, self._settings.server)

    def locate(self, path: str) -> URL:
        """A path, already escaped, below the server's URL."""
        return self.follow(str(self._settings.server).rstrip("/") + path)

    def follow(self, link: str, base: URL | None = None) -> URL:
        """Where a link leads, from `base` or else from the server. Raises UnusableReplyError."""
        base = base or URL(str(self._settings.server).rstrip("/") + "/", encoded=True)
        try:
            url = resolve(base, link)
        except ValueError as error:
            raise UnusableReplyError(f"a link from {shown(base)} {error}") from None
        if has_login(url):
            raise UnusableReplyError(f"not following a link with a login in it, to {shown(url)}")
        if url.scheme == "http" and base.scheme == "https":
            raise UnusableReplyError(f"not following a link from https to {shown(url)}")
        if url.scheme == "http" and not (self._settings.allow_http or is_loopback(url)):
            raise UnusableReplyError(f"not following a link to {shown(url)} without allow_http")
        return url

    async def describe_refusal(self, reply: Reply) -> str:
        return await reply.describe_refusal([self._last_token])

    @asynccontextmanager
    async def request(
        self,
        method: str,
        url: URL,
        headers: Mapping[str, str],
        body: bytes | None = None,
        *,
        unjudged: Collection[int] = (),
    ) -> AsyncIterator[Reply]:
        """One attempt, through redirects and one renewal of the credentials.

        Raises for the failures that all APIs share; other statuses, and those in `unjudged`, are
        the caller's to judge.
        """
        start, redirects, renewed = url, 0, False
        while redirects <= MAX_REDIRECTS:
            own = await self._admit(method, url)
            async with self._transport.exchange(
                method, url, {**headers, **own}, body, redirected=redirects > 0
            ) as reply:
                if reply.status == 401 and own and self._credentials and not renewed:
                    self._credentials.discard(own["Authorization"])
                    renewed = True
                elif reply.status in _REDIRECTS and "Location" in reply.headers:
                    url = self._redirect(method, reply)
                    redirects += 1
                else:
                    if reply.status not in unjudged:
                        await reply.raise_common_failures()
                    yield reply
                    return
        raise UnusableReplyError(f"{shown(start)} redirects more than {MAX_REDIRECTS} times")

    async def _admit(self, method: str, url: URL) -> dict[str, str]:
        """Wait for the request's turn, and return the headers that only the server may see."""
        if not self.is_server(url):
            return {}
        if limit := self._reads if method == "GET" else self._writes:
            await limit.acquire()
        if self._credentials is None:
            return {}
        authorization = await self._credentials.authorization()
        self._last_token = authorization.partition(" ")[2]
        return {"Authorization": authorization}

    def _redirect(self, method: str, reply: Reply) -> URL:
        url = self.follow(reply.headers["Location"], reply.url)
        # A report that turned into a GET, or went elsewhere, would pass for delivered.
        if method != "GET" and not (
            reply.status in _REDIRECTS_THAT_KEEP_THE_BODY and same_origin(url, reply.url)
        ):
            raise UnusableReplyError(
                f"{reply} and points to {shown(url)}, where a {method} does not follow; "
                "a captive portal may be in the way, or server.url is out of date"
            )
        return url
