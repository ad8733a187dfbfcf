"""The configuration files, merged but not yet validated. Quick to import, for `status`."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agent.domain.errors import ConfigError
from agent.domain.json_text import Decimal
from agent.host.files import read_text

DEFAULT_STATE_DIR = "/var/lib/soup-agent"
SOCKET_NAME = "control.sock"
_APPENDED = ("modules", "callbacks")
_STATE_DIR_LINE = re.compile(r"""^\s*"?state_dir"?\s*=\s*(["'])([^\0\n]+?)\1""", re.MULTILINE)

Location = tuple[str | int, ...]


class DropInText(str):
    """A string from a file in conf.d; as a path, it is relative to that folder."""

    folder: Path


@dataclass
class Source:
    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)  # of its files, by path
    _origins: dict[Location, Path] = field(default_factory=dict)

    def file_of(self, location: Location) -> Path:
        prefixes = (location[:length] for length in range(len(location), 0, -1))
        return next((self._origins[p] for p in prefixes if p in self._origins), self.path)

    @property
    def state_dir(self) -> Path:
        return self._path_at("state_dir", Path(DEFAULT_STATE_DIR))

    @property
    def socket(self) -> Path:
        return self._path_at("socket", self.state_dir / SOCKET_NAME)

    def _path_at(self, key: str, default: Path) -> Path:
        value, file = self.values.get(key, str(default)), self.file_of((key,))
        if not isinstance(value, str) or not value or "\0" in value:
            raise ConfigError(f"{file}: {key}: must be a path, in quotes")
        return file.parent / value

    def merge(self, file: Path, new: dict[str, Any], into: dict[str, Any], at: Location) -> None:
        """Tables merge, lists of modules and callbacks grow, and other values are replaced."""
        for key, value in new.items():
            old = into.get(key)
            if isinstance(value, dict) and isinstance(old, dict):
                self.merge(file, value, old, (*at, key))
            elif key in _APPENDED and isinstance(value, list) and isinstance(old, list):
                self._origins |= {(*at, key, len(old) + n): file for n in range(len(value))}
                old += value
            else:
                into[key] = value
                self._origins[(*at, key)] = file


def read_texts(path: Path) -> dict[str, str]:
    return {str(file): read_text(file, "the configuration") for file in _files(path)}


def read_source(path: Path, texts: Mapping[str, str] | None = None) -> Source:
    """From the files, or from the `texts` that an earlier reading found in them."""
    if texts is None:
        texts = read_texts(path)
    source = Source(path, _parse(path, texts[str(path)]), dict(texts))
    for file in list(map(Path, texts))[1:]:
        source.merge(file, _marked(_parse(file, texts[str(file)]), file.parent), source.values, ())
    return source


def guess_state_dir(path: Path) -> Path:
    """From a configuration that may not even be TOML."""
    found = Path(DEFAULT_STATE_DIR)
    for file in _files(path):
        with suppress(ConfigError):
            if match := _STATE_DIR_LINE.search(read_text(file, "the configuration")):
                found = file.parent / match[2]
    return found


def _files(path: Path) -> list[Path]:
    return [path, *sorted((path.parent / "conf.d").glob("[!.]*.toml"))]


def _parse(file: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except ValueError as error:
        cure = 'text needs straight quotes, as in version = "1.0.0"'
        raise ConfigError(f"{file}: not valid TOML: {error}; {cure}") from None
    except RecursionError:
        raise ConfigError(f"{file}: values are nested too deeply") from None


def _marked(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _marked(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_marked(item, folder) for item in value]
    if isinstance(value, str):
        value = DropInText(value)
        value.folder = folder
    return value
