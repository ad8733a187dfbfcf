"""The simulator as one object: two listening sockets, and the controls for whoever runs it."""

import asyncio
import json
import logging
import os
import secrets
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import unquote

from aiohttp import web

from agent.domain.errors import ConfigError
from agent.host.files import make_folder, write_durably
from agent.simulator.access import Access
from agent.simulator.api import TOKEN_PATH, Api
from agent.simulator.cdn import Cdn
from agent.simulator.drafts import Image, Script, complete, describe_artifact, measure
from agent.simulator.pages import MAX_SIZE, Pages
from agent.simulator.recipes import Document, Recipe, RecipeError, check_listing, read_recipe
from agent.simulator.reports import FINAL_STATUSES
from agent.simulator.signing import Signer
from agent.simulator.tenant import Tenant
from agent.simulator.transport import Exchange, Fault, Transport

_log = logging.getLogger(__name__)


class Simulator:
    """`page_size` caps pages whatever the client asks for; `tell` gets a line for each event."""

    client_id = "simulator"

    def __init__(
        self,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        rate_limits: bool = True,
        token_lifetime: float = 3600,
        link_lifetime: float = 300,
        page_size: int = MAX_SIZE,
        signer: Signer | None = None,
        client_secret: str | None = None,
        tell: Callable[[str], None] = _log.info,
    ) -> None:
        self.url = self.token_url = self.cdn_url = ""
        self.signer = signer or Signer()
        self.public_key_pem = self.signer.public_key_pem
        self.client_secret = client_secret or secrets.token_urlsafe(18)
        self.tenant = Tenant(tell)
        self.system_reports = self.tenant.system_reports
        self.update_reports = self.tenant.update_reports
        # Awaited before each answer, so that a recipe counts as soon as it is on disk.
        self.refresh: Callable[[], Awaitable[None]] | None = None
        self._address = (ip_address(host), port)
        self._transport = Transport(tell)
        self._access = Access(self.client_id, self.client_secret, token_lifetime, rate_limits)
        self._cdn = Cdn(self.tenant.artifact, link_lifetime)
        self._api = Api(self.tenant, self._access, Pages(page_size), self._cdn)
        self._last_published = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=1)
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async def serve_api(request: web.BaseRequest) -> web.StreamResponse:
            route, respond = self._api.resolve(request.path)
            if self.refresh and route != "token":
                await self.refresh()
            return await self._transport.serve(route, request, respond)

        async def serve_cdn(request: web.BaseRequest) -> web.StreamResponse:
            return await self._transport.serve("cdn", request, self._cdn.respond)

        async with AsyncExitStack() as stack:
            self.url = await self._listen(stack, serve_api, self._address[1])
            self.cdn_url = self._cdn.url = await self._listen(stack, serve_cdn, 0)
            self.token_url = self.url + TOKEN_PATH
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.outage = True
        self.clear_faults()
        await self._stack.aclose()

    async def _listen(
        self,
        stack: AsyncExitStack,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
        port: int,
    ) -> str:
        host = self._address[0]
        family, name = (
            (socket.AF_INET, host) if host.version == 4 else (socket.AF_INET6, f"[{host}]")
        )
        try:
            listener = stack.enter_context(socket.create_server((str(host), port), family=family))
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise ConfigError(
                f"cannot listen on {name}:{port}: {cause}; choose another --port, or 0 for any"
            ) from None
        runner = web.ServerRunner(web.Server(handler, access_log=None), shutdown_timeout=0.2)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener).start()
        return f"http://{name}:{listener.getsockname()[1]}"

    def configure(self, folder: Path) -> str:
        """Write the secret and the public key, and return an agent's tables for them. Blocks."""
        secret, key = folder.absolute() / "client-secret", folder.absolute() / "release.pem"
        make_folder(folder)
        write_durably(secret, f"{self.client_secret}\n".encode())
        write_durably(key, self.public_key_pem, 0o644)
        return (
            f'[server]\nurl = "{self.url}"\n'
            + ("" if self._address[0].is_loopback else "allow_http = true\n")
            + f'\n[server.auth]\ntoken_url = "{self.token_url}"\nclient_id = "{self.client_id}"\n'
            f"client_secret_file = {json.dumps(str(secret), ensure_ascii=False)}\n"
            f"\n[trust]\nkeys = [{json.dumps(str(key), ensure_ascii=False)}]\n"
        )

    async def publish(
        self,
        version: str,
        images: Sequence[Image] = (),
        *,
        scripts: Sequence[Script] = (),
        no_image: Mapping[str, str] | None = None,
        name: str = "Release",
        id: str | None = None,
        state: str = "RELEASED",
        tags: Sequence[str] = (),
        signature: Literal["good", "bad", "none"] = "good",
        edit: Callable[[Document], object] | None = None,
    ) -> Recipe:
        """`no_image` maps module queries to count queries. Raises RecipeError.

        `edit` changes the document after it is checked and before it is signed, to serve what
        the service would have refused. Matching follows the document as it was before.
        """
        software: Document = {"version": version, "images": [image.entry() for image in images]}
        if scripts:
            software["scripts"] = [script.entry() for script in scripts]
        if no_image:
            software["_noImage"] = [
                {"_moduleQuery": query, "_moduleCountQuery": count}
                for query, count in no_image.items()
            ]
        contents = [image.content for image in images] + [script.content for script in scripts]
        described = software["images"] + software.get("scripts", [])
        artifacts = {}
        for entry, content in zip(described, contents, strict=True):
            describe_artifact(entry, *await asyncio.to_thread(measure, content))
            artifacts[unquote(entry["_url"])] = content
        document = {"_recipe": {"name": name, **({"id": id} if id else {})}, "software": software}
        # A second apart, so that "the last published" is never a tie.
        self._last_published += timedelta(seconds=1)
        try:
            check_listing(state, tags)
            recipe = read_recipe(document, complete(document, self._last_published))
        except ValueError as error:
            raise RecipeError(str(error)) from None
        if edit is not None:
            edit(document)
            recipe.file = json.dumps(document).encode()
        if signature != "none":
            signer = self.signer if signature == "good" else Signer()
            recipe.signatures["simulator"] = signer.sign(recipe.file)
        recipe.artifacts, recipe.state, recipe.tags = artifacts, state, tags
        self.tenant.add(recipe)
        return recipe

    def offer(self, recipe: Recipe) -> str:
        """Offer it to every system, whatever its fit or state. Returns the new action's id."""
        return self.tenant.offers.force(recipe).id

    def withdraw(self) -> None:
        """End every offer. No recipe published so far is offered again unless by `offer`."""
        self.tenant.offers.withdraw(self.tenant.recipes.values())

    def issue_token(self, scope: str = "install-access") -> str:
        return self._access.issue(scope)

    def expire_tokens(self) -> None:
        self._access.expire_all()

    def expire_links(self) -> None:
        self._cdn.expire_all()

    def inject(self, route: str, **fault: Any) -> None:
        """Queue a `Fault`. "artifact" is the redirect to the CDN, "cdn" the bytes themselves."""
        self._transport.inject(route, Fault(**fault))

    def clear_faults(self) -> None:
        """Forget queued faults, and let stalled replies go on."""
        self._transport.clear_faults()

    @property
    def outage(self) -> bool:
        """While true, both ports hang up on every request, and transfers break off."""
        return self._transport.outage

    @outage.setter
    def outage(self, value: bool) -> None:
        self._transport.outage = value

    @property
    def requests(self) -> list[Exchange]:
        return list(self._transport.exchanges)

    def requests_to(self, route: str) -> list[Exchange]:
        return [exchange for exchange in self.requests if exchange.route == route]

    @property
    def artifact_bytes_sent(self) -> int:
        return sum(e.bytes_sent for e in self.requests_to("cdn") if e.status in (200, 206))

    @property
    def final_reports(self) -> list[Document]:
        return [report for report in self.update_reports if report["status"] in FINAL_STATUSES]

    @property
    def refused_reports(self) -> list[Exchange]:
        reports = (e for e in self.requests if e.route in ("system_reports", "update_reports"))
        return [exchange for exchange in reports if exchange.status in (400, 404, 413, 415)]

    async def until(self, condition: Callable[[], object], timeout: float = 60) -> None:
        """Raises TimeoutError."""
        async with asyncio.timeout(timeout):
            while not condition():  # noqa: ASYNC110 (the condition may be about anything)
                await asyncio.sleep(0.01)
