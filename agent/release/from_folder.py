"""A bundle's contents from a recipe on disk and the files beside it. Everything here blocks."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from glob import escape
from pathlib import Path
from typing import Any

from agent.backends.bundle import layout
from agent.backends.recipe_file import MAX_RECIPE_SIZE, URL, parse_recipe
from agent.backends.signatures import MAX_SIGNATURE_SIZE
from agent.domain.errors import AgentError, ConfigError, UpdateError
from agent.domain.json_text import Decimal, parse_json
from agent.domain.text import printable
from agent.release.bundle_writer import Contents, input_errors

Table = dict[str, Any]


def gather(source: Path, signature_files: Sequence[Path] = ()) -> Contents:
    """`source` is a recipe, or a folder with one. A signed or complete recipe keeps its bytes."""
    with input_errors(source):
        path = _find_recipe(source) if source.is_dir() else source
        name = escape(path.name)
        beside = sorted([*path.parent.glob(f"{name}.sig"), *path.parent.glob(f"{name}.*.sig")])
    signatures = tuple(_read(file, MAX_SIGNATURE_SIZE) for file in (*beside, *signature_files))
    data, files = _read(path, MAX_RECIPE_SIZE), _Files(path)
    if not signatures:
        data = _completed(path, data, files)
    try:
        recipe = parse_recipe(data)
    except UpdateError as error:
        note = "; a signed recipe is packed as it is, so it must be complete" if signatures else ""
        raise AgentError(f"{path}: {error}{note}") from None
    places = {}
    for artifact in layout.artifacts_of(recipe):
        size, sha256 = files.measure(artifact.filename)
        places[artifact.digest] = file = path.parent / artifact.filename
        if sha256 != artifact.digest.hex or artifact.size not in (None, size):
            raise AgentError(
                f"{file} has {size} bytes and the sha256 {sha256}, which is not what "
                f"{path.name} says; correct the file or the recipe"
            )
    return Contents(data, signatures, places)


class _Files:
    """The files beside a recipe, each hashed once."""

    def __init__(self, recipe: Path) -> None:
        self._recipe = recipe
        self._measured: dict[str, tuple[int, str]] = {}

    def measure(self, name: object) -> tuple[int, str]:
        if not isinstance(name, str) or "/" in name or not name.isprintable() or not name:
            raise AgentError(
                f'{self._recipe}: each image and script needs a "filename" without a folder, '
                f"not {printable(json.dumps(name), 80)}"
            )
        if name not in self._measured:
            with input_errors(path := self._recipe.parent / name):
                if not path.is_file():
                    raise AgentError(f"{self._recipe} needs the file {name}; put it beside it")
                with path.open("rb") as file:
                    sha256 = hashlib.file_digest(file, "sha256").hexdigest()
                    self._measured[name] = file.tell(), sha256
        return self._measured[name]


def _completed(path: Path, data: bytes, files: _Files) -> bytes:
    """Mistakes in the document's shape are left for `parse_recipe` to name."""
    document = _document(path, data)
    software, head = document.get("software"), document.setdefault("_recipe", {})
    if not isinstance(software, dict) or not isinstance(head, dict):
        raise AgentError(f'{path}: a recipe is an object with the object "software" in it')
    before = json.dumps(document)
    for entry in _entries(software, "images", "scripts"):
        size, sha256 = files.measure(entry.get("filename"))
        _fill(entry, {"size": size, "sha256": sha256, URL: layout.artifact_name(sha256)})
    for entry in _entries(software, "images"):
        _fill(entry, {"version": software.get("version")})
    if head.get("id") and json.dumps(document) == before:
        return data
    # Written as a number again, a version 1.10 would become 1.1.
    for table in (head, software, *_entries(software, "images", "scripts")):
        table |= {key: str(value) for key, value in table.items() if isinstance(value, Decimal)}
    _fill(head, {"name": "Release"})
    _fill(head, {"id": hashlib.sha256(json.dumps(document).encode()).hexdigest()[:12]})
    return json.dumps({"_recipe": head, **document}, indent=2, ensure_ascii=False).encode() + b"\n"


def _fill(table: Table, defaults: Table) -> None:
    table |= {key: value for key, value in defaults.items() if table.get(key) in (None, "")}


def _entries(software: object, *sections: str) -> Iterator[Table]:
    for section in sections:
        if isinstance(software, dict) and isinstance(entries := software.get(section), list):
            yield from (entry for entry in entries if isinstance(entry, dict))


def _find_recipe(folder: Path) -> Path:
    """The one recipe in the folder or a direct subfolder. What a recipe ships is not one."""
    recipes: dict[Path, object] = {}
    faults = []
    for pattern in ("*", "*/*"):
        for path in sorted(folder.glob(pattern)):
            hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
            if not hidden and (path.suffix.lower() == ".json" or path.name == "sw-description"):
                try:
                    recipes[path] = _document(path, _read(path, MAX_RECIPE_SIZE)).get("software")
                except AgentError as error:
                    faults.append((path, error))
    shipped = {
        path.parent / str(entry.get("filename"))
        for path, software in recipes.items()
        for entry in _entries(software, "images", "scripts")
    }
    # An unreadable file may be the recipe that was meant, so no other is taken in its place.
    if fault := next((error for path, error in faults if path not in shipped), None):
        raise fault
    found = [path for path, software in recipes.items() if software and path not in shipped]
    if not found:
        raise ConfigError(f'{folder} holds no recipe: a NAME.json with the key "software"')
    if len(found) > 1:
        names = ", ".join(str(path.relative_to(folder)) for path in found[:5])
        raise ConfigError(f"{folder} holds several recipes ({names}); give one of them to --from")
    return found[0]


def _document(path: Path, data: bytes) -> Table:
    try:
        document = parse_json(data, unique_keys=True)
    except ValueError as error:
        raise AgentError(f"{path}: {error}") from None
    return document if isinstance(document, dict) else {}


def _read(path: Path, limit: int) -> bytes:
    with input_errors(path):
        if not 0 < path.stat().st_size <= limit or not path.is_file():
            raise ConfigError(f"{path} must be a regular file of 1 to {limit} bytes")
        return path.read_bytes()
