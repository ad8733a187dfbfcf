"""Artifacts behind signed links that expire, on an origin of their own."""

import asyncio
import hmac
import re
import secrets
import time
from collections.abc import Callable
from urllib.parse import quote

from aiohttp import web

from agent.simulator.recipes import Content
from agent.simulator.transport import FilePart, RefusalError, Reply


class Cdn:
    def __init__(self, find: Callable[[str], Content | None], lifetime: float) -> None:
        self.url = ""
        self._find = find
        self._lifetime = lifetime
        self._key = secrets.token_bytes(16)

    def link(self, path: str) -> str:
        expires = round((time.monotonic() + self._lifetime) * 1000)
        # A client that re-encodes the link changes one of these escapes and breaks the signature.
        target = f"{quote(path)}?policy=a%2Fb%7Ec+d&expires={expires}"
        return f"{self.url}{target}&signature={self._sign(target)}"

    def expire_all(self) -> None:
        self._key = secrets.token_bytes(16)

    def _sign(self, target: str) -> str:
        return hmac.digest(self._key, target.encode(errors="replace"), "sha256").hex()

    async def respond(self, request: web.BaseRequest) -> Reply:
        if request.method != "GET":
            raise RefusalError(405, "wrong_method", "use GET", {"Allow": "GET"})
        if "Authorization" in request.headers:
            raise RefusalError(400, "credentials_leaked", "the CDN must get no Authorization")
        target, _, signature = request.raw_path.rpartition("&signature=")
        if signature != self._sign(target):
            raise RefusalError(403, "bad_signature", "the link is not one that is in force")
        if int(request.query["expires"]) <= time.monotonic() * 1000:
            raise RefusalError(403, "expired", "the link has expired")
        content = self._find(request.path)
        if content is None or (size := await asyncio.to_thread(_size, content)) is None:
            raise RefusalError(404, "not_found", "no such artifact")
        headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
        part = _range(request.headers.get("Range", ""), size)
        start, end = part or (0, size)
        if start >= end and part:
            return Reply(416, headers={"Content-Range": f"bytes */{size}"})
        if part:
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
        if isinstance(content, bytes):
            return Reply(206 if part else 200, content[start:end], headers)
        return Reply(206 if part else 200, FilePart(content, start, end - start), headers)


def _size(content: Content) -> int | None:
    try:
        return len(content) if isinstance(content, bytes) else content.stat().st_size
    except OSError:
        return None


def _range(header: str, size: int) -> tuple[int, int] | None:
    """Start and end. As HTTP allows, anything but one well-formed range is ignored."""
    found = re.fullmatch(r"bytes=([0-9]{0,18})-([0-9]{0,18})", header)
    if found is None or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return max(0, size - int(last)), size
    if last and int(last) < int(first):
        return None
    return int(first), min(size, int(last) + 1) if last else size
