"""Compares the bodies and parameters of one route with an operation's."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any, Literal
from urllib.parse import parse_qs

from agent.backends.soup import wire
from agent.doctor.openapi.document import Document, Operation, Shape

_SENT_HEADERS = {"authorization", "accept", "accept-encoding", "content-type", "user-agent"}


class FieldComparison:
    """Collects `differences`, and in `unknown` what the document does not spell out."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.differences: list[str] = []
        self.unknown: list[str] = []

    def compare(self, key: str, route: wire.Route, operation: Operation) -> None:
        self.differences += _parameter_differences(key, route, operation)
        if route.request:
            self._compare_body(route.request, operation.request, "request", "")
        if route.reply is None:
            return
        schema, place = operation.reply, ""
        if route.collection:
            schema, place = self._items_of_page(schema), "_embedded.items[]"
            if schema is None:
                return
        self._compare_body(route.reply, schema, "reply", place)
        states = self._document.shape(self._document.shape(schema).properties.get("state")).words
        if states and wire.RELEASED not in map(str.upper, states):
            self.differences.append(
                f"the agent installs recipes in the state {wire.RELEASED}, "
                f"but the states are {', '.join(states)}"
            )

    def _items_of_page(self, schema: Any) -> Any:
        page = self._document.shape(schema)
        embedded = self._document.shape(page.properties.get("_embedded"))
        if "items" in embedded.properties:
            return self._document.shape(embedded.properties["items"]).items or {}
        if "array" in page.types:
            instead = "is a plain array"
        elif embedded.properties:
            instead = f"has _embedded.{', _embedded.'.join(embedded.properties)}"
        elif page.properties and "_embedded" not in page.properties:
            instead = f"has {', '.join(page.properties)}"
        else:
            self.unknown.append("the reply")
            return None
        self.differences.append(f"the agent reads the list at _embedded.items; the reply {instead}")
        return None

    def _compare_body(
        self, model: type[wire.Message], schema: Any, body: Literal["request", "reply"], start: str
    ) -> None:
        root = model.model_json_schema(mode="serialization" if body == "request" else "validation")
        own = Document(root)

        # It follows the agent's own schema, which is finite, so a cycle in theirs does no harm.
        def walk(ours: Shape, theirs: Shape, place: str) -> None:
            where = f"{place} in the {body}" if place else f"the {body}"
            if not _compatible(ours, theirs, place, sent=body == "request"):
                self.differences.append(
                    f"{where} is {_types(theirs)}, but the agent "
                    f"{'sends' if body == 'request' else 'expects'} {_types(ours)}"
                )
            elif ours.items:
                walk(own.shape(ours.items), self._document.shape(theirs.items), f"{place}[]")
            elif ours.properties and not theirs.properties:
                self.unknown.append(where)
            elif ours.properties:
                prefix = f"{place}." if place else ""
                self.differences += _name_differences(ours, theirs, prefix, body)
                for name in ours.properties:
                    if name in theirs.properties and name != "_links":
                        inner = self._document.shape(theirs.properties[name])
                        walk(own.shape(ours.properties[name]), inner, prefix + name)
            elif ours.values and (needed := theirs.required - {"id", "type", "version"}):
                self.differences.append(
                    f"{where} requires {', '.join(sorted(needed))}, "
                    "which the agent sends only for modules that have such attributes"
                )

        walk(own.shape(root), self._document.shape(schema), start)


def _compatible(ours: Shape, theirs: Shape, place: str, *, sent: bool) -> bool:
    accepted = set(ours.types)
    if sent and "integer" in accepted:
        accepted.add("number")
    if not sent and "string" in accepted:
        accepted |= {"integer", "number"} | ({"object"} if place.endswith("tags[]") else set())
    return not ours.types or not theirs.types or bool(accepted & theirs.types)


def _name_differences(ours: Shape, theirs: Shape, prefix: str, body: str) -> Iterator[str]:
    spare = [name for name in theirs.properties if name not in ours.properties]
    for name in ours.properties:
        if name not in theirs.properties and name != "_links":  # links are a bonus
            verb = "sends" if body == "request" else "reads"
            yield f"the agent {verb} {prefix}{name}, which the {body} lacks{_hint(name, spare)}"
    if body == "request":
        for name in sorted(theirs.required - ours.properties.keys()):
            yield f"the request requires {prefix}{name}, which the agent does not send"


def _parameter_differences(key: str, route: wire.Route, operation: Operation) -> Iterator[str]:
    sent = [wire.PAGE_SIZE_PARAMETER] if route.collection else []
    sent += [wire.TAG_PARAMETER] if key == "recipes" else []
    query = [str(p.get("name")) for p in operation.parameters if p["in"] == "query"]
    for name in sent:
        # An operation that lists no parameter at all leaves the question open.
        if query and name not in query:
            hint = _hint(name, [other for other in query if other not in sent])
            yield f"the agent sends the query parameter {name}, which is not listed{hint}"
    fixed = parse_qs(route.path.partition("?")[2])
    for parameter in operation.parameters:
        name, place = str(parameter.get("name")), parameter["in"]
        is_sent = name in (*sent, *fixed) if place == "query" else name.lower() in _SENT_HEADERS
        if parameter.get("required") is True and not is_sent:
            yield f"the {place} parameter {name} is required, and the agent does not send it"


def _hint(name: str, others: Iterable[str]) -> str:
    by_lower_case = {other.lower(): other for other in others}
    near = difflib.get_close_matches(name.lower(), by_lower_case, 1, 0.55)
    return f" (it has {by_lower_case[near[0]]})" if near else ""


def _types(shape: Shape) -> str:
    return " or ".join(sorted(shape.types))
