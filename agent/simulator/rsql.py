"""Module queries, count queries and the order of versions, as the server reads them."""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

Module = Mapping[str, str]

MAX_NESTING = 32
_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "=gt=": operator.gt,
    "=ge=": operator.ge,
    "=lt=": operator.lt,
    "=le=": operator.le,
}
_VALUE = r""""[^"]*"|'[^']*'|[^\s;,()"'=]+"""
_TERM = re.compile(r"\s*attribute\.([^\s;,()=!]+)\s*(==|!=|=(?:gt|ge|lt|le|in|out)=)\s*", re.I)


def version_key(version: str) -> tuple[object, ...]:
    """1.9 < 1.10, 2.0 == 2.0.0, and 2.0.0-rc1 < 2.0.0."""

    def parts(text: str) -> list[tuple[bool, int, str]]:
        words = [word.lstrip("0") for word in re.findall(r"[0-9]+|[A-Za-z]+", text)]
        while words and not words[-1]:
            words.pop()
        return [(w.isalpha(), 0 if w.isalpha() else len(w), w) for w in words]

    release, dash, candidate = version.partition("-")
    return parts(release), not dash, parts(candidate)


def count_holds(query: str, count: int) -> bool:
    """The query has passed the documented pattern."""
    comparison, _, number = query.removeprefix("count").rpartition("=")
    if comparison == "=":
        return count == int(number)
    return _ORDERINGS[comparison + "="](count, int(number))


@dataclass(frozen=True)
class _Term:
    attribute: str
    comparison: str
    values: tuple[str, ...]

    def selects(self, module: Module, any_version: bool = False) -> bool:
        if any_version and self.attribute == "version":
            return True
        if (actual := module.get(self.attribute)) is None:
            return False
        if self.comparison in _ORDERINGS:
            return _ORDERINGS[self.comparison](version_key(actual), version_key(self.values[0]))
        found = any(fnmatchcase(actual, re.sub(r"([?\[])", r"[\1]", v)) for v in self.values)
        return found == (self.comparison in ("==", "=in="))


@dataclass(frozen=True)
class Query:
    """Alternatives, each of which is a list of conditions that must all hold."""

    alternatives: tuple[tuple["Query | _Term", ...], ...]

    def selects(self, module: Module, any_version: bool = False) -> bool:
        return any(
            all(condition.selects(module, any_version) for condition in conditions)
            for conditions in self.alternatives
        )


def parse_query(text: str) -> Query:
    """Raises ValueError that says what was expected where."""
    reader = _Reader(text)
    query = reader.query(MAX_NESTING)
    reader.expect(r"\Z", "; or , or the end")
    return query


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0

    def _take(self, expression: str) -> str | None:
        found = re.compile(rf"\s*({expression})", re.I).match(self._text, self._position)
        if found is None:
            return None
        self._position = found.end()
        return found[1]

    def expect(self, expression: str, what: str) -> str:
        if (text := self._take(expression)) is None:
            raise ValueError(f"expected {what} at character {self._position + 1}")
        return text

    def query(self, levels_left: int) -> Query:
        if levels_left == 0:
            raise ValueError(f"it is nested more than {MAX_NESTING} levels deep")
        alternatives = []
        while True:
            conditions = [self._condition(levels_left)]
            while self._take(r";|and(?=[\s(])"):
                conditions.append(self._condition(levels_left))
            alternatives.append(tuple(conditions))
            if not self._take(r",|or(?=[\s(])"):
                return Query(tuple(alternatives))

    def _condition(self, levels_left: int) -> Query | _Term:
        if self._take(r"\("):
            inner = self.query(levels_left - 1)
            self.expect(r"\)", ")")
            return inner
        if (term := _TERM.match(self._text, self._position)) is None:
            raise ValueError(
                f"expected attribute.NAME and an operator at character {self._position + 1}"
            )
        self._position = term.end()
        comparison = term[2].lower()
        if comparison in ("=in=", "=out="):
            self.expect(r"\(", "(")
            values = [self._value()]
            while self._take(","):
                values.append(self._value())
            self.expect(r"\)", ")")
        else:
            values = [self._value()]
        return _Term(term[1], comparison, tuple(values))

    def _value(self) -> str:
        value = self.expect(_VALUE, "a value")
        return value[1:-1] if value[0] in "\"'" else value
