"""The Things search over a list in memory: namespaces, sorting, paging and field selection."""

import base64
import json
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cmp_to_key, partial
from typing import Any

from agent.domain.errors import ConfigError
from agent.domain.query.rql import (
    MAX_DEPTH,
    MISSING,
    Pointer,
    Scanner,
    parse_filter,
    resolve,
    sort_key,
)

DEFAULT_SIZE = 25
MAX_SIZE = 200
_MAX_CURSOR = 256 * 1024

Thing = dict[str, Any]
_Sort = tuple[tuple[Pointer, bool], ...]  # each path, and whether it descends
_Place = list[tuple[int, Any]]  # a Thing's sort keys; the last is its id, so no two are equal

_BY_ID: _Sort = ((("thingId",), False),)


@dataclass
class _Options:
    sort: _Sort | None = None
    size: int | None = None
    cursor: str | None = None


@dataclass(frozen=True)
class _Cursor:
    """Holds a place, not a count: Things that come and go between pages shift nothing."""

    filter: str | None
    namespaces: str | None
    sort: _Sort
    after: _Place


def search_things(
    things: Iterable[Thing],
    *,
    filter: str | None = None,
    option: str | None = None,
    fields: str | None = None,
    namespaces: str | None = None,
    default_size: int | None = DEFAULT_SIZE,
) -> dict[str, Any]:
    """`items`, and a `cursor` if more follow. An empty parameter counts as left out.

    Raises ConfigError on bad input, whatever the Things are; RqlError where it has a position.
    """
    options = _parse_options(option) if option else _Options()
    wanted = _parse_fields(fields) if fields else None
    sort, after = options.sort or _BY_ID, None
    if options.cursor:
        cursor = _decode(options.cursor)
        _refuse_changes(cursor, filter, namespaces, options.sort)
        filter, namespaces, sort, after = (
            cursor.filter,
            cursor.namespaces,
            cursor.sort,
            cursor.after,
        )

    keys = (*sort, *_BY_ID)
    order = cmp_to_key(partial(_compare, keys))
    placed = [(_place(keys, thing), thing) for thing in _select(things, filter, namespaces)]
    if after is not None:
        placed = [entry for entry in placed if _compare(keys, entry[0], after) > 0]
    placed.sort(key=lambda entry: order(entry[0]))
    page = placed[: options.size or default_size]

    result: dict[str, Any] = {"items": [_project(t, wanted) if wanted else t for _, t in page]}
    if page and len(page) < len(placed):
        result["cursor"] = _encode(_Cursor(filter or None, namespaces or None, sort, page[-1][0]))
    return result


def count_things(
    things: Iterable[Thing], *, filter: str | None = None, namespaces: str | None = None
) -> int:
    return len(_select(things, filter, namespaces))


def _select(things: Iterable[Thing], filter: str | None, namespaces: str | None) -> list[Thing]:
    if names := _names(namespaces):
        things = (thing for thing in things if resolve(thing, ("_namespace",)) in names)
    if filter:
        matches = parse_filter(filter).matches
        things = (thing for thing in things if matches(thing))
    return list(things)


def _names(namespaces: str | None) -> set[str]:
    return {name.strip() for name in (namespaces or "").split(",")} - {""}


def _place(keys: _Sort, thing: Thing) -> _Place:
    return [sort_key(resolve(thing, pointer)) for pointer, _ in keys]


def _compare(keys: _Sort, one: _Place, other: _Place) -> int:
    for (_, descending), left, right in zip(keys, one, other, strict=True):
        if left != right:
            return -1 if (left < right) != descending else 1
    return 0


def _parse_options(text: str) -> _Options:
    scanner = Scanner("option", text, _MAX_CURSOR)
    options = _Options()
    while True:
        start = scanner.offset
        name = scanner.one_of(("sort", "size", "cursor"))
        if getattr(options, name) is not None:
            scanner.fail(f"{name} is given twice", start)
        scanner.expect("(")
        if name == "sort":
            options.sort = _parse_sort(scanner)
        elif name == "size":
            word = scanner.peek_word()
            if not (re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= MAX_SIZE):
                scanner.fail_for_lack_of(f"a size from 1 to {MAX_SIZE}")
            scanner.take(word)
            options.size = int(word)
        else:
            options.cursor = scanner.peek_word() or scanner.fail_for_lack_of("a cursor")
            scanner.take(options.cursor)
        scanner.expect(")")
        if not scanner.take(","):
            scanner.expect_end()
            return options


def _parse_sort(scanner: Scanner) -> _Sort:
    keys: list[tuple[Pointer, bool]] = []
    while not keys or scanner.take(","):
        if len(keys) == MAX_DEPTH:
            scanner.fail(f"there are more than {MAX_DEPTH} sort keys")
        descending = scanner.take("-")
        # A plus that was not percent-encoded in a URL arrives as a space.
        if not (descending or scanner.take("+") or scanner.take(" ")):
            scanner.fail_for_lack_of("'+' or '-' before the path")
        keys.append((scanner.pointer(), descending))
    return tuple(keys)


def _parse_fields(text: str) -> list[Pointer]:
    scanner = Scanner("fields", text)
    pointers = _field_list(scanner, (), MAX_DEPTH)
    scanner.expect_end()
    return pointers


def _field_list(scanner: Scanner, parent: Pointer, levels_left: int) -> list[Pointer]:
    """`a(b,c)` is short for `a/b,a/c`."""
    if levels_left == 0:
        scanner.fail(f"it is nested more than {MAX_DEPTH} levels deep")
    pointers: list[Pointer] = []
    while not pointers or scanner.take(","):
        pointer = parent + scanner.pointer()
        if scanner.take("("):
            pointers += _field_list(scanner, pointer, levels_left - 1)
            scanner.expect(")", "',' or ')'")
        else:
            pointers.append(pointer)
    return pointers


def _project(thing: Thing, pointers: list[Pointer]) -> Thing:
    chosen: Thing = {}
    whole = set(pointers)
    for pointer in pointers:
        value = resolve(thing, pointer)
        # A part of something that is taken whole would be written into the caller's own Thing.
        if value is MISSING or any(pointer[:n] in whole for n in range(1, len(pointer))):
            continue
        target = chosen
        for part in pointer[:-1]:
            target = target.setdefault(part, {})
        target[pointer[-1]] = value
    return chosen


def _refuse_changes(
    cursor: _Cursor, filter: str | None, namespaces: str | None, sort: _Sort | None
) -> None:
    original = parse_filter(cursor.filter) if cursor.filter else None
    changes = {
        "filter": filter and parse_filter(filter) != original,
        "sort": sort and sort != cursor.sort,
        "set of namespaces": namespaces and _names(namespaces) != _names(cursor.namespaces),
    }
    for what, changed in changes.items():
        if changed:
            raise ConfigError(
                f"the cursor belongs to a search with another {what}; "
                "repeat that search, or start again without the cursor"
            )


def _encode(cursor: _Cursor) -> str:
    text = json.dumps([cursor.filter, cursor.namespaces, cursor.sort, cursor.after])
    return base64.urlsafe_b64encode(zlib.compress(text.encode())).decode().rstrip("=")


def _decode(text: str) -> _Cursor:
    try:
        unpacker = zlib.decompressobj()
        data = unpacker.decompress(base64.urlsafe_b64decode(text + "==="), _MAX_CURSOR)
        filter, namespaces, sort, after = json.loads(data)
        cursor = _Cursor(
            filter,
            namespaces,
            tuple((tuple(map(str, pointer)), bool(descending)) for pointer, descending in sort),
            [(int(rank), value) for rank, value in after],
        )
        # The end of the stream holds the checksum.
        if unpacker.eof and _is_sound(cursor):
            return cursor
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error):
        pass
    raise ConfigError("the cursor is not valid; pass the `cursor` of the previous page unchanged")


def _is_sound(cursor: _Cursor) -> bool:
    return (
        all(isinstance(text, str | None) for text in (cursor.filter, cursor.namespaces))
        and len(cursor.after) == len(cursor.sort) + 1 <= MAX_DEPTH + 1
        and all(
            isinstance(value, str if rank == sort_key("")[0] else int | float)
            for rank, value in cursor.after
        )
    )
