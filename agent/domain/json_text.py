"""JSON from outside, parsed within bounds."""

import json
from typing import Any

from agent.domain.text import decode, printable

MAX_DEPTH = 64
MAX_DIGITS = 400
# Parsed values take up to thirty times the memory of their text, so size alone is no bound.
MAX_VALUES = 500_000


class Decimal(float):
    """A number that remembers how it was written, so that a version 1.10 does not become 1.1."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = str(text)

    def __str__(self) -> str:
        return self.text


def parse_json(data: bytes, *, unique_keys: bool = False) -> Any:
    """Raises ValueError with the cause. Numbers with a fraction come back as `Decimal`.

    Of two equal keys in an object the last one counts, unless `unique_keys` forbids them.
    """
    text = decode(data)
    if text.count(",") + text.count("[") + text.count("{") > MAX_VALUES:
        raise ValueError(f"it holds more than {MAX_VALUES} values")
    try:
        value = json.loads(
            text,
            parse_int=_whole,
            parse_float=_finite,
            parse_constant=_finite,
            object_pairs_hook=_unique if unique_keys else None,
        )
    except RecursionError:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep") from None
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"it is not valid JSON ({error.msg} at {place})") from None
    _check(value, MAX_DEPTH)
    return value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f'the key "{printable(key, 80)}" stands twice in one object')
        table[key] = value
    return table


def _whole(text: str) -> int:
    if len(text) > MAX_DIGITS:
        raise ValueError(f"it holds a number of more than {MAX_DIGITS} digits")
    return int(text)


def _finite(text: str) -> Decimal:
    number = Decimal(text)
    if number - number != 0:
        raise ValueError(f"{text[:40]} is not a finite number")
    return number


def _check(value: object, levels_left: int) -> None:
    if isinstance(value, str):
        # A lone surrogate is legal JSON, but can be neither stored nor passed to a command.
        if not value.isascii() and any("\ud800" <= c <= "\udfff" for c in value):
            raise ValueError("it holds an escape that is not a Unicode character")
    elif isinstance(value, dict | list):
        if levels_left == 0:
            raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check(item, levels_left - 1)
