"""Collections, a page at a time. A cursor carries the filter, the position and the first total."""

import base64
import hmac
import json
import re
import secrets
from collections.abc import Callable, Sequence

from aiohttp import web

from agent.simulator.recipes import Document
from agent.simulator.transport import RefusalError, Reply, json_reply

MAX_SIZE = 500


class Pages:
    def __init__(self, largest: int) -> None:
        self._largest = largest
        self._key = secrets.token_bytes(16)

    def reply(
        self,
        request: web.BaseRequest,
        select: Callable[[list[str]], Sequence[Document]],
        filter_name: str | None = None,
    ) -> Reply:
        """`select` gets the values of the filter and returns every matching item."""
        query = request.query
        allowed = {"size", "cursor" if "cursor" in query else filter_name}
        if unknown := set(query) - allowed:
            raise RefusalError(400, "bad_parameter", f"{min(unknown)} is not accepted here")
        asked = query.get("size", "50")
        if not re.fullmatch("[0-9]{1,3}", asked) or not 1 <= int(asked) <= MAX_SIZE:
            raise RefusalError(400, "bad_parameter", f"size must be from 1 to {MAX_SIZE}")
        size = min(int(asked), self._largest)
        if "cursor" in query:
            wanted, start, total = self._open(request.path, query["cursor"])
            items = select(wanted)
        else:
            wanted = query.getall(filter_name, []) if filter_name else []
            items = select(wanted)
            start, total = 0, len(items)

        def link(position: int) -> dict[str, str]:
            cursor = self._seal(request.path, json.dumps([wanted, position, total]).encode())
            return {"href": f"{request.url.with_query(None)}?size={size}&cursor={cursor}"}

        links = {"self": {"href": str(request.url)}}
        if start + size < len(items):
            links["next"] = link(start + size)
        if start > 0:
            links["previous"] = link(max(0, start - size))
        page: Document = {"_links": links, "page": {"size": size, "totalElements": total}}
        if shown := items[start : start + size]:
            page["_embedded"] = {"items": shown}
        return json_reply(page)

    def _seal(self, path: str, content: bytes) -> str:
        seal = hmac.digest(self._key, path.encode() + content, "sha256")[:12]
        return base64.urlsafe_b64encode(seal + content).decode().rstrip("=")

    def _open(self, path: str, cursor: str) -> tuple[list[str], int, int]:
        try:
            content = base64.urlsafe_b64decode(cursor + "==")[12:]
        except ValueError:
            content = b""
        if self._seal(path, content) != cursor:
            raise RefusalError(400, "bad_cursor", "this collection did not issue that cursor")
        wanted, start, total = json.loads(content)
        return wanted, start, total
