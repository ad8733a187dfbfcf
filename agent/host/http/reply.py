"""A server's answer, and what it means whichever API it belongs to."""

import asyncio
import codecs
from collections.abc import Iterable
from http import HTTPStatus
from typing import Any

from yarl import URL

from agent.domain.errors import ConfigError, TransientError, TryLaterError
from agent.domain.json_text import parse_json
from agent.domain.text import printable
from agent.host.http.body import Body, DecodedBody, RawBody, read_all
from agent.host.http.failures import (
    PROXY_LOGIN_REFUSED,
    UnusableReplyError,
    client_certificate_refused,
    parse_retry_after,
)
from agent.host.http.library import aiohttp
from agent.host.http.urls import shown

_SMALL_BODY = 64 * 1024
_EXPLAINING_FIELDS = ("error", "errorCode", "error_description", "message", "detail")


class Reply:
    def __init__(
        self,
        response: aiohttp.ClientResponse,
        url: URL,
        stall_timeout: float,
        *,
        redirected: bool,
    ) -> None:
        self.url = url
        self.redirected = redirected
        self.status = response.status
        self.headers = response.headers
        self.raw = RawBody(response.content, url, stall_timeout)
        self._error_body: bytes | None = None

    def __str__(self) -> str:
        phrase = next((f" {known.phrase}" for known in HTTPStatus if known == self.status), "")
        return f"{shown(self.url)} answers {self.status}{phrase}"

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def encoding(self) -> str:
        """The content encoding; empty if there is none."""
        encoding = self.headers.get("Content-Encoding", "").strip().lower()
        return "" if encoding == "identity" else encoding

    @property
    def labelled_html(self) -> bool:
        return "html" in self.headers.get("Content-Type", "").lower()

    def decoded(self) -> Body:
        return DecodedBody(self.raw, self.encoding, self.url) if self.encoding else self.raw

    async def document(self, limit: int) -> bytes:
        """The whole body, decoded. A web page is no API's answer, whatever its status says."""
        data = await read_all(self.decoded(), limit, self.url)
        start = data[:1024].removeprefix(codecs.BOM_UTF8).lstrip().lower()
        has_markup = b"<html" in start or b"<!doctype html" in start
        if (self.labelled_html or has_markup) and b"<" in start and start[:1] not in b"{[":
            raise UnusableReplyError(self.describe_web_page())
        return data

    async def json(self, data: bytes) -> Any:
        """The value of this reply's `document`; None for an empty one."""
        if not data.strip():
            return None
        try:
            if len(data) <= _SMALL_BODY:
                return parse_json(data)
            return await asyncio.to_thread(parse_json, data)
        except ValueError as error:
            raise UnusableReplyError(
                f"cannot use the answer of {shown(self.url)}: {error}"
            ) from None

    def describe_web_page(self) -> str:
        return (
            f"{shown(self.url)} answers with a web page; a captive portal may be in the way, "
            "or the address is wrong"
        )

    async def raise_common_failures(self) -> None:
        """Raise for the statuses that say nothing about the request itself."""
        if self.status == 407:
            raise ConfigError(PROXY_LOGIN_REFUSED)
        if self.status == 511:
            raise TransientError(f"{self}; a captive portal is in the way")
        if self.status in (408, 425, 429) or self.status >= 500:
            wish, date = self.headers.get("Retry-After", ""), self.headers.get("Date", "")
            raise TransientError(str(self), parse_retry_after(wish, date))
        # nginx completes the handshake and then says 400, which must not pass for a bad request.
        if self.status == 400 and self.labelled_html and b"SSL certificate" in await self._error():
            raise client_certificate_refused(self.url, "it is missing or not accepted")

    async def describe_refusal(self, secrets: Iterable[str] = ()) -> str:
        """The status and the server's own explanation, less any secret that it echoes."""
        try:
            fields = parse_json(await self._error())
        except ValueError:
            fields = None
        if not isinstance(fields, dict):
            return str(self)
        words = ": ".join(
            v for name in _EXPLAINING_FIELDS if isinstance(v := fields.get(name), str)
        )
        for secret in filter(None, (*secrets, self.url.raw_query_string)):
            words = words.replace(secret, "…")
        return f"{self} ({printable(words, 200)})" if words else str(self)

    async def _error(self) -> bytes:
        if self._error_body is None:
            try:
                self._error_body = await read_all(self.decoded(), _SMALL_BODY, self.url)
            except TryLaterError:
                self._error_body = b""
        return self._error_body
