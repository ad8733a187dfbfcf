"""The Install API's requests, each under the retry policy. Decides nothing about updates."""

import base64
import json
import re
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from urllib.parse import quote, urlencode

from pydantic import ValidationError
from yarl import URL

from agent.backends.connection import connect
from agent.backends.field_paths import ABSENT, pick
from agent.backends.signatures import MAX_SIGNATURES
from agent.backends.soup import dialect, hal, misnamed, wire
from agent.config.server import ServerConfig
from agent.domain.errors import ConfigError, ReportRefusedError
from agent.domain.report import MAX_MESSAGE_LENGTH, MAX_MESSAGES, UpdateReport
from agent.domain.system import FAULT_ATTRIBUTE, MAX_ATTRIBUTE_LENGTH, MAX_ATTRIBUTES, System
from agent.domain.text import describe_size, printable
from agent.host.http.client import HttpClient
from agent.host.http.failures import REFUSED_FOR_GOOD, TooLargeError, UnusableReplyError
from agent.host.http.rate import RateLimit
from agent.host.http.reply import Reply
from agent.host.http.urls import shown
from agent.host.logs import log

MAX_REPLY = 4 * 1024 * 1024
MAX_COLLECTION = 16 * 1024 * 1024
MAX_ITEMS = 50_000
MAX_COLLECTION_VALUES = 1_000_000  # parsed JSON can take thirty times the memory of its text
MAX_PAGES = 900  # fewer than a minute's requests, so that an endless list fails at once

_PAGING = {wire.PAGE_SIZE_PARAMETER: str(wire.MAX_PAGE_SIZE)}
_WRONG_ROUTE = (404, 405)

M = TypeVar("M", bound=wire.Message)


class _SystemRefusedError(ConfigError):
    pass


class NotFoundError(ConfigError):
    """The route is wrong, or what it names does not exist: the status does not say which."""


class GoneError(NotFoundError):
    """What the route names did exist, and was removed."""


@dataclass(frozen=True)
class Received(Generic[M]):
    message: M
    fields: dict[str, Any]  # as the server sent them
    url: URL  # what its links are relative to


Referrer = Received[wire.Offer] | Received[wire.RecipeSummary] | None


def is_id(text: str) -> bool:
    return re.fullmatch(wire.ID_PATTERN, text) is not None


class InstallApi:
    def __init__(self, client: HttpClient, server: ServerConfig) -> None:
        self.client = client
        self._routes = dialect.routes(server.routes)
        self._words = dialect.status_words(server.statuses)
        self.names = dialect.FieldNames(server.fields)
        self._retry = server.retry.policy()

    async def report_system(self, gateway_id: str, system: System) -> None:
        """For a device that chooses its recipe itself: the reply may be anything."""
        await self._post_system(gateway_id, system, None)

    async def ask_for_offer(self, gateway_id: str, system: System) -> Received[wire.Offer]:
        """Reports the system. Raises ConfigError for an offer whose recipe cannot be told."""
        reply, data = await self._post_system(gateway_id, system, MAX_REPLY)
        fields = await reply.json(data)
        offer = self._receive(wire.Offer, {} if fields is None else fields, reply.url)
        if sign := self._unread_offer(offer):
            raise self._misnamed(wire.Offer, "recipeId", reply.url, f"{sign}, as an offer would")
        return offer

    async def report_update(self, report: UpdateReport, referrer: Referrer = None) -> None:
        message = wire.UpdateReport(
            timestamp=str(report.timestamp),
            gateway_id=report.gateway_id,
            recipe_id=report.recipe_id,
            action_id=report.action_id,
            status=self._words[report.status],
            code=report.code,
            messages=[printable(m, MAX_MESSAGE_LENGTH) for m in report.messages[:MAX_MESSAGES]],
            modules=[
                wire.ModuleReport(
                    id=m.id, type=m.type, status=self._words[m.status], version=m.version
                )
                for m in report.modules
            ],
        )
        values = {"recipeId": report.recipe_id, "gatewayId": report.gateway_id}
        values |= {"actionId": report.action_id} if report.action_id else {}
        url = self._linked("update_reports", referrer, values) or self._url("update_reports")
        await self._call("update_reports", url, message)

    async def tags(self) -> list[Received[wire.Tag]]:
        return await self._collect("tags", wire.Tag, self._url("tags"))

    async def recipes(self, tags: Sequence[str] = ()) -> list[Received[wire.RecipeSummary]]:
        url = self._url("recipes", query=[(wire.TAG_PARAMETER, tag) for tag in tags])
        return await self._collect("recipes", wire.RecipeSummary, url)

    async def recipe(self, recipe_id: str, referrer: Referrer) -> Received[wire.RecipeSummary]:
        reply, data = await self._call("recipe", self._url_of("recipe", recipe_id, referrer))
        return self._receive(wire.RecipeSummary, await reply.json(data), reply.url)

    async def recipe_file(self, recipe_id: str, referrer: Referrer, limit: int) -> bytes:
        """The exact bytes that are signed. Raises TooLargeError past `limit`."""
        url = self._url_of("recipe_file", recipe_id, referrer)
        return (await self._call("recipe_file", url, limit=limit))[1]

    async def signatures(self, recipe_id: str, referrer: Referrer) -> list[bytes]:
        url = self._url_of("recipe_signatures", recipe_id, referrer)
        items = await self._collect("recipe_signatures", wire.Signature, url, MAX_SIGNATURES)
        if items and not any("signature" in item.message.model_fields_set for item in items):
            raise self._misnamed(wire.Signature, "signature", url, ", ".join(items[0].fields))
        signatures = []
        for item in items:
            # A damaged signature must not hide a good one beside it.
            with suppress(ValueError):
                text = item.message.signature.replace("-", "+").replace("_", "/")
                signatures.append(base64.b64decode(text + "=="))
        return signatures

    async def _post_system(
        self, gateway_id: str, system: System, limit: int | None
    ) -> tuple[Reply, bytes]:
        async def post(values: list[Mapping[str, str]]) -> tuple[Reply, bytes]:
            now = str(int(time.time()))
            report = wire.SystemReport(timestamp=now, gateway_id=gateway_id, values=values)
            return await self._call("system_reports", self._url("system_reports"), report, limit)

        whole: list[Mapping[str, str]] = [module.properties() for module in system.modules]
        try:
            return await post(whole)
        except _SystemRefusedError as error:
            # One module that prints rubbish must not cut the gateway off.
            if (shortened := [_shortened(values) for values in whole]) == whole:
                raise
            log.warning("reporting the system again, with attributes cut short", reason=str(error))
            return await post(shortened)

    def _unread_offer(self, offer: Received[wire.Offer]) -> str | None:
        """The field that says that there is an offer, although the recipe's id is not there."""
        if offer.message.recipe_id:
            return None
        if not self.names.is_set(wire.Offer, "recipeId"):
            return next(misnamed.signs_of_offer(offer.fields), None)
        # Whoever set the name has seen the replies, so mere likeness no longer counts.
        if pick(offer.fields, self.names.name(wire.Offer, "recipeId")) is not ABSENT:
            return None
        paths = ("recipeId", self.names.name(wire.Offer, "actionId"))
        return next((p for p in paths if pick(offer.fields, p) not in (ABSENT, None, "")), None)

    def _url_of(self, key: str, recipe_id: str, referrer: Referrer) -> URL:
        values = {"id": recipe_id, "recipeId": recipe_id}
        values |= _PAGING if self._routes[key].collection else {}
        return self._linked(key, referrer, values) or self._url(key, recipe_id)

    def _linked(self, key: str, referrer: Referrer, values: Mapping[str, str]) -> URL | None:
        if referrer:
            for href in hal.hrefs(referrer.message.links, *self._routes[key].relations):
                if link := hal.expand(href, values):
                    return self.client.follow(link, referrer.url)
        return None

    def _url(self, key: str, recipe_id: str = "", query: Sequence[tuple[str, str]] = ()) -> URL:
        route = self._routes[key]
        path = route.path.replace("{id}", quote(recipe_id, safe=""))
        if route.collection:
            query = [*query, *_PAGING.items()]
            path += ("&" if "?" in path else "?") + urlencode(query, quote_via=quote)
        return self.client.locate(path)

    async def _collect(
        self, key: str, model: type[M], first: URL, max_items: int = MAX_ITEMS
    ) -> list[Received[M]]:
        """All pages. Only the lack of a `next` link ends them: the total may be stale."""
        items: list[Received[M]] = []
        visited: set[str] = set()
        url, size, values, what = first, 0, 0, f"the list at {shown(first)}"
        while str(url) not in visited:
            if len(visited) == MAX_PAGES:
                raise TooLargeError(f"{what} has more than {MAX_PAGES} pages")
            visited.add(str(url))
            reply, data = await self._call(key, url)
            if (size := size + len(data)) > MAX_COLLECTION:
                raise TooLargeError(f"{what} is larger than {describe_size(MAX_COLLECTION)}")
            if (values := values + sum(map(data.count, b",[{"))) > MAX_COLLECTION_VALUES:
                raise TooLargeError(f"{what} holds more than {MAX_COLLECTION_VALUES} values")
            fields = {} if reply.status == 204 else await reply.json(data)
            page = self._receive(wire.Page, fields, reply.url).message
            if page.items is None and (other := misnamed.other_list(fields)):
                raise self._misnamed(wire.Page, "items", reply.url, other)
            if len(items) + len(page.items or ()) > max_items:
                raise TooLargeError(f"{what} has more than {max_items} items")
            items += [self._receive(model, item, reply.url) for item in page.items or ()]
            if (href := next(hal.hrefs(page.links, "next"), None)) is None:
                return items
            if (link := hal.expand(href, _PAGING)) is None:
                raise UnusableReplyError(f"{what} has a `next` link with an unknown variable")
            url = self.client.follow(link, reply.url)
        raise UnusableReplyError(f"{what} never ends: its `next` links form a loop")

    async def _call(
        self, key: str, url: URL, message: wire.Message | None = None, limit: int | None = MAX_REPLY
    ) -> tuple[Reply, bytes]:
        """Without a `limit`, the body of the reply is not read."""
        method = self._routes[key].method
        headers = {
            "Accept": "application/hal+json, application/json, */*;q=0.1",
            "Accept-Encoding": "gzip",
        }
        body = None
        if message is not None:
            headers["Content-Type"] = "application/json"
            body = json.dumps(
                self.names.write(message), ensure_ascii=False, separators=(",", ":")
            ).encode()

        async def attempt() -> tuple[Reply, bytes]:
            async with self.client.request(method, url, headers, body) as reply:
                if not reply.ok:
                    raise await self._refusal(key, reply)
                return reply, b"" if limit is None else await reply.document(limit)

        return await self._retry.run(f"{method} {shown(url)}", attempt)

    async def _refusal(self, key: str, reply: Reply) -> Exception:
        refusal = await self.client.describe_refusal(reply)
        if not self.client.is_server(reply.url):
            return UnusableReplyError(f"{refusal}; credentials go to server.url only")
        if reply.status == 401:
            return ConfigError(f"{refusal}; check the credentials in [server.auth]")
        if reply.status == 403:
            return ConfigError(f"{refusal}; check server.auth.scope and this client's permissions")
        if key == "update_reports" and reply.status in REFUSED_FOR_GOOD:
            cure = "; `doctor --openapi` checks its fields" if reply.status in (400, 422) else ""
            return ReportRefusedError(refusal + cure)
        cure = f"check server.url and server.routes.{key}"
        if reply.status == 410:
            return GoneError(f"{refusal}; {cure}")
        if reply.status in _WRONG_ROUTE:
            return NotFoundError(f"{refusal}; {cure}")
        if key == "system_reports" and reply.status in (400, 413, 422):
            return _SystemRefusedError(
                f"{refusal}; check the modules' ids, types and attributes, "
                "and server.fields.system_report"
            )
        return UnusableReplyError(refusal)

    def _receive(self, model: type[M], fields: object, url: URL) -> Received[M]:
        if not isinstance(fields, Mapping):
            raise UnusableReplyError(f"the answer of {shown(url)} is not a JSON object")
        try:
            return Received(model.model_validate(self.names.read(model, fields)), dict(fields), url)
        except ValidationError as error:
            fault = error.errors()[0]
            assumed = str(fault["loc"][0])
            raise UnusableReplyError(
                f"cannot use the answer of {shown(url)}: {self.names.name(model, assumed)}: "
                f"{fault['msg'].lower()}; check {dialect.setting_for(model, assumed)}"
            ) from None

    def _misnamed(self, model: type[M], assumed: str, url: URL, instead: str) -> ConfigError:
        return ConfigError(
            f"the answer of {shown(url)} has no {self.names.name(model, assumed)}, but has "
            f"{printable(instead, 120)}; name the right field in "
            f"{dialect.setting_for(model, assumed)}, as `doctor --openapi` proposes"
        )


def _under(requests_a_minute: int) -> RateLimit:
    # The server counts on arrival, and delays on the way can bunch requests up.
    return RateLimit(requests_a_minute * 95 // 100, 61)


@asynccontextmanager
async def open_api(server: ServerConfig) -> AsyncIterator[InstallApi]:
    reads, writes = _under(wire.READS_A_MINUTE), _under(wire.WRITES_A_MINUTE)
    async with connect(server, reads=reads, writes=writes) as client:
        yield InstallApi(client, server)


def _shortened(values: Mapping[str, str]) -> Mapping[str, str]:
    keys = sorted(values, key=lambda key: key not in ("id", "type", "version", FAULT_ATTRIBUTE))
    kept = [key for key in keys if len(key) <= MAX_ATTRIBUTE_LENGTH][:MAX_ATTRIBUTES]
    return {key: values[key][:MAX_ATTRIBUTE_LENGTH] for key in kept}
