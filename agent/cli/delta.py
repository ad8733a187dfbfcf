"""`delta`: make a patch from one version of a file to the next, and prove it."""

import hashlib
import threading
from pathlib import Path

import click

from agent.artifacts import zstd
from agent.cli.output import print_json
from agent.domain.errors import ConfigError, StepError
from agent.domain.text import describe_size, printable
from agent.host.files import hash_of, rename_durably, sync_path, temporary_name

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("old", type=_FILE)
@click.argument("new", type=_FILE)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="PATCH",
    help="Default: NEW.HASH.delta, where HASH is the start of OLD's SHA-256.",
)
@click.option(
    "--level",
    type=click.IntRange(1, 19),
    default=9,
    show_default=True,
    help="zstd's level. A higher one is much slower here, and may make a smaller patch.",
)
@click.option("--url", help="Where devices will fetch the patch. The simulator needs none.")
def delta(old: Path, new: Path, output: Path | None, level: int, url: str | None) -> None:
    """Make a patch that turns OLD into NEW, and print its entry for the image's `_deltas`.

    The patch is applied once, as a device would, to prove it. Needs zstd.

    \b
    Examples:
      soup-agent delta app-1.0.tar app-2.0.tar
      soup-agent delta old.img new.img -o 1-2.delta --url https://cdn.example.com/1-2.delta
    """
    try:
        zstd.find_zstd()
    except StepError as error:
        raise ConfigError(f"{error}; install the package zstd") from None
    try:
        old_size, new_size = _checked_size(old), _checked_size(new)
        base, wanted = hash_of(old), hash_of(new)
        if base == wanted:
            raise ConfigError(f"{old} and {new} have the same content; no patch is needed")
        patch = output or new.with_name(f"{new.name}.{base[:8]}.delta")
        if patch.exists() and (not patch.is_file() or patch.samefile(old) or patch.samefile(new)):
            raise ConfigError(f"the patch must not replace {patch}; choose another --output")
        if not patch.parent.is_dir():
            raise ConfigError(f"there is no folder {patch.parent}; create it first")
        _make_proven(old, new, wanted, patch, level)
        size, digest = patch.stat().st_size, hash_of(patch)
    except OSError as error:
        raise ConfigError(f"cannot use {error.filename or 'the disk'}: {error.strerror}") from None
    entry = {"from": base, "filename": patch.name, "size": size, "sha256": digest}
    print_json(entry | ({"_url": url} if url else {}))
    _say(f"wrote {patch}: {describe_size(size)}, {size / new_size:.2%} of {new.name}")
    _say(f"a device needs {describe_size(zstd.memory_needed(old_size, new_size))} of free memory")
    if size >= new_size:
        _say("devices will ignore this patch: it is no smaller than the file")
    elif size > new_size / 2:
        _say("the patch saves little; compressed or encrypted files have little in common")


def _checked_size(path: Path) -> int:
    if not path.is_file():
        raise ConfigError(f"{path} is not a regular file; save it as one first")
    if not 0 < (size := path.stat().st_size) <= zstd.MAX_FILE:
        raise ConfigError(f"{path} has {size} bytes; a patch needs at least 1, and under 2 GiB")
    return size


def _make_proven(old: Path, new: Path, wanted: str, patch: Path, level: int) -> None:
    draft, result = temporary_name(patch), hashlib.sha256()
    try:
        draft.unlink(missing_ok=True)
        zstd.make_patch(old, new, draft, level)
        zstd.apply_patch(old, draft, new.stat().st_size, result.update, threading.Event())
        if result.hexdigest() != wanted:
            raise StepError(f"the patch does not yield {new}; did the file change meanwhile?")
        sync_path(draft)
        rename_durably(draft, patch)
    except StepError as error:
        raise ConfigError(f"cannot make the patch: {error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _say(line: str) -> None:
    click.echo(printable(line), err=True)
