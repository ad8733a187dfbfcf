"""From a minimal recipe and its files to a complete recipe file."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from urllib.parse import quote

from agent.simulator.recipes import Content, Document, derive_id, format_time, table

PREFIX = "/api/install/v1"


@dataclass(frozen=True)
class Image:
    query: str
    content: Content
    version: str | None = None  # default: the recipe's
    _: KW_ONLY
    filename: str | None = None
    count: str | None = None
    target: str | None = None
    order: int | None = None
    sha256: str | None = None  # given only to declare a wrong one; so is size
    size: int | None = None
    extra: Mapping[str, object] = field(default_factory=dict)

    def entry(self) -> Document:
        fields = {
            "version": self.version,
            "filename": self.filename or _default_name(self.content, ".bin"),
            "size": self.size,
            "sha256": self.sha256,
            "_moduleQuery": self.query,
            "_moduleCountQuery": self.count,
            "_targetQuery": self.target,
            "_order": self.order,
        }
        return {**{key: value for key, value in fields.items() if value is not None}, **self.extra}


@dataclass(frozen=True)
class Script:
    type: str
    content: Content
    filename: str | None = None

    def entry(self) -> Document:
        return {"filename": self.filename or _default_name(self.content, ".sh"), "type": self.type}


def _default_name(content: Content, suffix: str) -> str:
    return derive_id(content) + suffix if isinstance(content, bytes) else content.name


def measure(content: Content) -> tuple[int, str]:
    """Size and SHA-256. Blocks."""
    if isinstance(content, bytes):
        return len(content), hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        return file.tell(), digest


def describe_artifact(entry: Document, size: int, digest: str) -> None:
    """Fill in what the entry leaves out about its file."""
    entry.setdefault("size", size)
    entry.setdefault("sha256", digest)
    name = quote(entry["filename"].rpartition("/")[2], safe="")
    entry.setdefault("_url", f"{PREFIX}/artifacts/{digest[:12]}/{name}")


def complete(document: Document, published: datetime) -> bytes:
    """Fill in the head and the images' versions, and return the recipe file."""
    software = table(document, "software")
    document.setdefault("_recipe", {})
    head = table(document, "_recipe")
    for image in software.get("images", []):
        image.setdefault("version", software.get("version"))
    head.setdefault("schema-version", "1")
    head.setdefault("name", "Release")
    head.setdefault("published", format_time(published))
    head.setdefault("id", derive_id(json.dumps(document).encode()))
    return json.dumps({"_recipe": head, **document}, indent=2, ensure_ascii=False).encode() + b"\n"
