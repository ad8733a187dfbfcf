"""Reads tar and zip files, told apart by their content. Trusts nothing in them. Blocks."""

import bz2
import gzip
import io
import lzma
import os
import stat
import tarfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import IO, Any, cast

from agent.domain.errors import StepError

_PIECE = 256 * 1024
_MAX_HEADER = 1024 * 1024
_MAX_PADDING = 16 * 1024 * 1024
_MAX_LINK = 4096
_UNIX = 3  # the system that made a zip entry
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"BZh": bz2.open,
}
# zipfile raises RuntimeError for a password, and for a method that it lacks.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)
_FAULTS = (*_DAMAGE, OSError, ValueError, OverflowError, IndexError, RuntimeError)


class Kind(StrEnum):
    FOLDER = "folder"
    FILE = "file"
    SYMLINK = "symlink"
    HARD_LINK = "hard link"
    SPECIAL = "special file"


@dataclass(frozen=True)
class Entry:
    name: str  # as written
    kind: Kind
    mode: int
    mtime: float
    size: int
    link: str
    content: Iterator[bytes]  # good until the next entry is taken


def read_archive(path: Path) -> Iterator[Entry]:
    """Raises StepError for anything but a whole archive."""
    with path.open("rb") as file:
        head = file.read(512)
        file.seek(0)
        plain = head[257:262] == b"ustar"
        try:
            if head.startswith(b"PK") and not plain:
                yield from _read_zip(file, path)
                return
            with ExitStack() as stack:
                stream: IO[bytes] = file
                for magic, decompress in _DECOMPRESSORS.items():
                    if head.startswith(magic) and not plain:
                        stream = stack.enter_context(decompress(file))
                yield from _read_tar(stream, path)
        except _FAULTS as error:
            raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> StepError:
    return StepError(f"{path.name} is not a whole tar (plain, gz, xz, bz2) or zip file: {error}")


def _pieces(open_member: Callable[[], IO[bytes] | None], path: Path) -> Iterator[bytes]:
    try:
        with open_member() or io.BytesIO() as member:
            while piece := member.read(_PIECE):
                yield piece
    except _FAULTS as error:
        raise _unreadable(path, error) from None


class _Watched:
    """tarfile reads a header of any size into memory, and takes a broken one for the end."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.seek, self.tell, self.seekable = stream.seek, stream.tell, stream.seekable
        self.at_end_mark = False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER:
            raise tarfile.ReadError(f"a header is larger than {_MAX_HEADER} bytes")
        data = self._stream.read(size)
        self.at_end_mark = data == bytes(tarfile.BLOCKSIZE)
        return data


def _read_tar(stream: IO[bytes], path: Path) -> Iterator[Entry]:
    watched = _Watched(stream)
    with tarfile.TarFile(fileobj=cast(IO[bytes], watched)) as tar:
        for member in tar:
            yield _tar_entry(tar, member, path)
    if not watched.at_end_mark:
        raise tarfile.ReadError("it is cut short or damaged")
    # A decompressor compares its checksum only at the very end.
    for _ in range(_MAX_PADDING // _PIECE):
        if not stream.read(_PIECE):
            break


def _tar_entry(tar: tarfile.TarFile, member: tarfile.TarInfo, path: Path) -> Entry:
    if member.size < 0:
        raise tarfile.ReadError("a member has a negative size")
    kinds = {
        tarfile.DIRTYPE: Kind.FOLDER,
        tarfile.SYMTYPE: Kind.SYMLINK,
        tarfile.LNKTYPE: Kind.HARD_LINK,
    }
    kind = Kind.FILE if member.isreg() else kinds.get(member.type, Kind.SPECIAL)
    size = member.size if kind is Kind.FILE else 0
    content = _pieces(lambda: tar.extractfile(member), path)
    return Entry(
        member.name, kind, member.mode & 0o7777, member.mtime, size, member.linkname, content
    )


def _read_zip(file: IO[bytes], path: Path) -> Iterator[Entry]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            yield _zip_entry(archive, member, path)


def _zip_entry(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Entry:
    name, link = member.filename, ""
    mode = member.external_attr >> 16 if member.create_system == _UNIX else 0
    if member.create_system != _UNIX:
        name = name.replace("\\", "/")
    elif not member.flag_bits & 0x800:
        # Info-ZIP stores the name's own bytes without saying so.
        name = os.fsdecode(name.encode("cp437"))
    kinds = {0: Kind.FILE, stat.S_IFREG: Kind.FILE, stat.S_IFLNK: Kind.SYMLINK}
    kind = kinds.get(stat.S_IFMT(mode), Kind.SPECIAL)
    if name.endswith("/") or stat.S_ISDIR(mode):
        kind = Kind.FOLDER
    elif kind is Kind.SYMLINK:
        with archive.open(member) as target:
            link = os.fsdecode(target.read(_MAX_LINK))
    permissions = stat.S_IMODE(mode) if mode else 0o755 if kind is Kind.FOLDER else 0o644
    size = member.file_size if kind is Kind.FILE else 0
    mtime = time.mktime((*member.date_time, 0, 0, -1))
    content = _pieces(lambda: archive.open(member), path)
    return Entry(name, kind, permissions, mtime, size, link, content)
