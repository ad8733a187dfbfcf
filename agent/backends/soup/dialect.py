"""The wire names of one tenant: the assumed ones, with the configuration's overrides."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import replace

from agent.backends.soup import wire
from agent.domain.errors import ConfigError
from agent.domain.report import Status


def routes(overrides: Mapping[str, str]) -> dict[str, wire.Route]:
    table = dict(wire.ROUTES)
    for key, path in overrides.items():
        _check_key("routes", key, table)
        usual = wire.ROUTES[key].path
        rest = path.replace("{id}", "") if "{id}" in usual else path
        if not path.startswith("/") or any(sign in rest for sign in "{}#"):
            raise ConfigError(f'server.routes.{key} must be a whole path, such as "{usual}"')
        if "{id}" in usual and "{id}" not in path:
            raise ConfigError(f'server.routes.{key} needs {{id}} for the recipe, as in "{usual}"')
        table[key] = replace(table[key], path=path)
    return table


def status_words(overrides: Mapping[str, str]) -> dict[Status, str]:
    words = dict(wire.STATUS_WORDS)
    for key, word in overrides.items():
        _check_key("statuses", key.upper(), [status.value for status in Status])
        words[Status(key.upper())] = word
    if list(words.values()).count(words[Status.FINISHED]) > 1:
        raise ConfigError(
            "server.statuses gives FINISHED the same word as another status, "
            "which would then pass for success"
        )
    return words


def _check_key(table: str, key: str, known: Collection[str]) -> None:
    if key not in known:
        near = difflib.get_close_matches(key, known, 1)
        cure = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(known)}"
        raise ConfigError(f"unknown key server.{table}.{key}; {cure}")
