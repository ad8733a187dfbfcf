"""Swagger 2 and OpenAPI 3 in one form. A part that has the wrong shape counts as absent."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from agent.domain.errors import ConfigError
from agent.domain.json_text import parse_json
from agent.host.files import read_text

Table = dict[str, Any]
_METHODS = ("get", "post", "put", "patch")


@dataclass
class Shape:
    """A schema with its references followed and its parts joined, one level deep."""

    types: set[str] = field(default_factory=set)
    properties: Table = field(default_factory=dict)
    required: set[str] = field(default_factory=set)
    items: Any = None
    values: Any = None  # the schema of a map's values
    words: list[str] = field(default_factory=list)  # its enum


@dataclass(frozen=True)
class Operation:
    method: str
    path: str  # with the document's base path
    purpose: str  # its id and summary
    parameters: tuple[Table, ...]  # of the query and the headers
    request: Any
    reply: Any

    def __str__(self) -> str:
        return f"{self.method} {self.path}"


class Document:
    def __init__(self, root: Table) -> None:
        self._root = root

    def operations(self) -> Iterator[Operation]:
        for path, entry in _table(self._root.get("paths")).items():
            item = self._follow(entry)
            for method in _METHODS:
                if path.startswith("/") and isinstance(item.get(method), dict):
                    yield self._operation(method, path, item)

    def shape(self, schema: object) -> Shape:
        """Alternatives are joined too, but what only one of them requires is not required."""
        shape, seen = Shape(), set()
        pending = [(schema, True)]
        while pending:
            part, binding = pending.pop()
            if not isinstance(part, dict) or id(part) in seen:
                continue
            seen.add(id(part))
            kinds = part.get("type")
            shape.types |= set(_texts(kinds if isinstance(kinds, list) else [kinds])) - {"null"}
            for name, inner in _table(part.get("properties")).items():
                known = shape.properties.get(name)
                shape.properties[name] = {"allOf": [known, inner]} if known else inner
            shape.required |= set(_texts(part.get("required")) if binding else ())
            shape.items = shape.items or part.get("items")
            shape.values = shape.values or part.get("additionalProperties")
            shape.words += _texts(part.get("enum"))
            pending.append((self._target(part), binding))
            for key in ("allOf", "oneOf", "anyOf"):
                pending += [(inner, binding and key == "allOf") for inner in _list(part.get(key))]
        return shape

    def _operation(self, method: str, path: str, item: Table) -> Operation:
        operation = item[method]
        listed = map(
            self._follow, [*_list(item.get("parameters")), *_list(operation.get("parameters"))]
        )
        parameters = {(str(p.get("in")), str(p.get("name"))): p for p in listed}.values()
        body = next((p for p in parameters if p.get("in") == "body"), operation.get("requestBody"))
        replies = sorted(_table(operation.get("responses")).items())
        schemas = (self._schema(reply) for code, reply in replies if code.startswith("2"))
        return Operation(
            method.upper(),
            self._base_path(operation, item) + path,
            " ".join(_texts([operation.get("operationId"), operation.get("summary")])),
            tuple(p for p in parameters if p.get("in") in ("query", "header")),
            self._schema(body),
            next(filter(None, schemas), None),
        )

    def _schema(self, body: object) -> Any:
        table = self._follow(body)
        media = sorted(_table(table.get("content")).items(), key=lambda m: "json" not in m[0])
        return _table(media[0][1]).get("schema") if media else table.get("schema")

    def _base_path(self, *nearer: Table) -> str:
        servers = [s for level in (*nearer, self._root) for s in _list(level.get("servers"))]
        server = _table(servers[0]) if servers else {"url": self._root.get("basePath")}
        url = "".join(_texts([server.get("url")]))
        for name, variable in _table(server.get("variables")).items():
            for default in _texts([_table(variable).get("default")]):
                url = url.replace(f"{{{name}}}", default)[:2000]
        path = re.sub(r"^[^/]*//[^/]*", "", url).strip("/").removeprefix(".").strip("/")
        return f"/{path}" if path else ""

    def _follow(self, node: object) -> Table:
        table, seen = _table(node), set()
        while "$ref" in table and id(table) not in seen:
            seen.add(id(table))
            table = self._target(table)
        return table

    def _target(self, node: Table) -> Table:
        """A reference to another file or to a URL is never followed."""
        reference = node.get("$ref")
        if not isinstance(reference, str) or not reference.startswith("#/"):
            return {}
        target: Any = self._root
        for part in unquote(reference).split("/")[1:]:
            if isinstance(target, list):
                target = {str(index): item for index, item in enumerate(target)}
            target = _table(target).get(part.replace("~1", "/").replace("~0", "~"))
        return _table(target)


def read_document(path: Path) -> Document:
    """Raises ConfigError. Blocks."""
    cure = "save the JSON that the Swagger UI links to under its title, not the page or YAML"
    try:
        root = _table(parse_json(read_text(path, "the API document").encode()))
    except ValueError as error:
        raise ConfigError(f"cannot use {path}: {error}; {cure}") from None
    if not isinstance(root.get("paths"), dict):
        raise ConfigError(f"{path} has no `paths`, so it describes no API; {cure}")
    return Document(root)


def _table(value: object) -> Table:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _texts(value: object) -> list[str]:
    return [item for item in _list(value) if isinstance(item, str)]
