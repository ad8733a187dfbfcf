"""A deployment's chunks as a recipe."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from pydantic import ValidationError

from agent.backends.hawkbit import wire
from agent.backends.hawkbit.api import describe_fault
from agent.domain.errors import Cause, UpdateError
from agent.domain.recipe import (
    MAX_FILENAME_BYTES,
    MAX_VERSION_LENGTH,
    Artifact,
    Digest,
    Image,
    Recipe,
    is_safe_filename,
)
from agent.domain.text import printable

_STRONGEST_FIRST: tuple[tuple[Literal["sha256", "sha1"], int], ...] = (("sha256", 64), ("sha1", 40))


def read_chunks(chunks: Sequence[object], *, trusted: bool) -> Recipe:
    """Raises UpdateError. Links, flags and the order of the lists do not change the fingerprint."""
    if not chunks:
        raise UpdateError(Cause.RECIPE, "the action has no chunks; assign a set with software")
    images = sorted(map(_image, chunks), key=lambda image: image.part or "")
    part, count = Counter(image.part for image in images).most_common(1)[0]
    if count > 1:
        names = ", ".join(f'"{image.name}"' for image in images if image.part == part)
        raise UpdateError(
            Cause.RECIPE,
            f'{count} chunks are for the part "{printable(part or "", 80)}" '
            f"({printable(names, 200)}); give each its own software module type",
        )
    content = [
        (i.part, i.name, i.version, [(a.filename, a.size, str(a.digest)) for a in i.artifacts])
        for i in images
    ]
    fingerprint = hashlib.sha256(json.dumps(content).encode()).hexdigest()
    # DDI does not tell the distribution set's name, so its chief chunk stands for it.
    chief = next((image for image in images if image.part == "os"), images[0])
    return Recipe(
        id=fingerprint[:12],
        name=chief.name + (f" and {len(images) - 1} more" if len(images) > 1 else ""),
        version=chief.version,
        fingerprint=fingerprint,
        images=tuple(images),
        trusted=trusted,
    )


def _image(fields: object) -> Image:
    try:
        chunk = wire.Chunk.model_validate(fields)
    except ValidationError as error:
        raise UpdateError(Cause.RECIPE, f"a chunk is malformed: {describe_fault(error)}") from None
    name, version = printable(chunk.name, 128), chunk.version
    try:
        if not version.strip() or not version.isprintable() or len(version) > MAX_VERSION_LENGTH:
            raise ValueError(f"needs a version of 1 to {MAX_VERSION_LENGTH} printable characters")
        if chunk.encrypted:
            raise ValueError("is encrypted, which is not supported; upload it unencrypted")
        if not chunk.artifacts:
            raise ValueError("has no artifacts; upload one, or take it out of the set")
        artifacts = sorted(map(_artifact, chunk.artifacts), key=lambda a: a.filename)
        if len({artifact.filename for artifact in artifacts}) < len(artifacts):
            raise ValueError("has two artifacts with the same file name")
    except ValueError as error:
        raise UpdateError(Cause.RECIPE, f'the chunk "{name}" {error}') from None
    return Image(name, version, tuple(artifacts), part=chunk.part)


def _artifact(artifact: wire.Artifact) -> Artifact:
    name, shown = artifact.filename, f'"{printable(artifact.filename, 80)}"'
    if not is_safe_filename(name):
        raise ValueError(
            f"has the unsafe file name {shown}: it must be at most {MAX_FILENAME_BYTES} bytes, "
            "with no folder and no control characters"
        )
    links = [link for name in ("download", "download-http") if (link := artifact.link(name))]
    if not links:
        raise ValueError(f"has no download link for {shown}; check the server's artifact URLs")
    # A link's name does not guarantee its scheme.
    url = min(links, key=lambda link: link.lower().startswith("http:"))
    return Artifact(name, artifact.size, _digest(artifact, shown), url)


def _digest(artifact: wire.Artifact, shown: str) -> Digest:
    for algorithm, length in _STRONGEST_FIRST:
        if value := (artifact.hashes or {}).get(algorithm):
            if not isinstance(value, str) or not re.fullmatch(f"[0-9a-fA-F]{{{length}}}", value):
                raise ValueError(f"has a malformed {algorithm} for {shown}")
            return Digest(algorithm, value.lower())
    raise ValueError(f"has neither a sha256 nor a sha1 for {shown}; MD5 alone is not accepted")
