"""Durable files. Everything here blocks: call it in a thread."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent.domain.errors import ConfigError
from agent.domain.text import decode

MAX_TEXT_FILE = 8 * 1024 * 1024


class Stamp(NamedTuple):
    """Changes whenever a file is written to or replaced."""

    device: int
    inode: int
    size: int
    mtime_ns: int


def stamp_of(path: os.PathLike[str]) -> Stamp:
    status = os.stat(path)
    return Stamp(status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)


def hash_of(path: Path, algorithm: str = "sha256") -> str:
    import hashlib  # loads OpenSSL, which `status` has no use for

    with path.open("rb", buffering=0) as file:
        return hashlib.file_digest(file, algorithm).hexdigest()


def sync_path(path: Path) -> None:
    """Make a file's content, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path, mode: int = 0o700) -> None:
    """Create a folder and its missing parents, durably."""
    if not path.is_dir():
        make_folder(path.parent, mode)
        path.mkdir(mode, exist_ok=True)
        sync_path(path.parent)


def temporary_name(path: Path) -> Path:
    """Always the same for one path, so that a repeated step reuses what a crash left behind."""
    return path.with_name(f".{path.name[-60:]}.soup-new")


def rename_durably(source: Path, path: Path) -> None:
    os.replace(source, path)
    sync_path(path.parent)


@contextmanager
def replacing(path: Path, mode: int = 0o600) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` atomically and durably, or not at all."""
    temporary = temporary_name(path)
    temporary.unlink(missing_ok=True)
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        rename_durably(temporary, path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def write_durably(path: Path, data: bytes, mode: int = 0o600) -> None:
    with replacing(path, mode) as file:
        file.write(data)


def copy_durably(source: Path, path: Path) -> None:
    with source.open("rb") as original, replacing(path) as copy:
        shutil.copyfileobj(original, copy, 1024 * 1024)


def link_or_copy(source: Path, path: Path) -> None:
    """Give a file a second name, or copy it where that is not possible. Not durable by itself."""
    try:
        os.link(source, path)
    except OSError:
        shutil.copyfile(source, path)


def copy_tree(source: Path, copy: Path, *, link: bool = False) -> None:
    """Copy a file, a symlink or a whole tree, with its owners. Not durable by itself.

    With `link`, files get a second name instead.
    """
    status = source.lstat()
    if stat.S_ISDIR(status.st_mode):
        copy.mkdir(0o700)
        for child in source.iterdir():
            copy_tree(child, copy / child.name, link=link)
    elif link:
        os.link(source, copy, follow_symlinks=False)
        return
    else:
        shutil.copyfile(source, copy, follow_symlinks=False)
    made = copy.lstat()
    if (status.st_uid, status.st_gid) != (made.st_uid, made.st_gid):
        os.lchown(copy, status.st_uid, status.st_gid)
    shutil.copystat(source, copy, follow_symlinks=False)


def set_mode(descriptor: int, mode: int) -> None:
    """Of a file that this process made. FAT has no modes, and its drivers refuse or ignore them."""
    try:
        os.fchmod(descriptor, mode)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise


def remove(path: Path) -> None:
    """Remove a file or a whole tree, if it is there. Not durable by itself."""
    try:
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            os.unlink(path)
            return
    except (FileNotFoundError, NotADirectoryError):
        return
    try:
        shutil.rmtree(path)
    except PermissionError:
        # Without root, a read-only folder must be opened up before it can be emptied.
        path.chmod(0o700)
        for child in path.iterdir():
            remove(child)
        path.rmdir()


def nearest_existing(path: Path) -> Path:
    while not path.exists() and path.parent != path:
        path = path.parent
    return path


def read_text(path: Path, what: str) -> str:
    """A file that a person saved. Raises ConfigError that names it as `what`."""
    try:
        with path.open("rb") as file:
            # In pieces: files in /proc refuse a large buffer.
            data = b""
            while len(data) <= MAX_TEXT_FILE and (piece := file.read(64 * 1024)):
                data += piece
        if len(data) > MAX_TEXT_FILE:
            raise ValueError(f"it is larger than {MAX_TEXT_FILE} bytes")
        return decode(data)
    except OSError as error:
        raise ConfigError(f"cannot read {what} {path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"cannot read {what} {path}: {error}") from None


def read_secret(path: Path, what: str) -> str:
    """One line, without the white space that editors add. Errors never show the content."""
    secret = read_text(path, what).strip()
    if not secret or not secret.isprintable():
        raise ConfigError(f"{what} {path} must hold one line, with the secret and nothing else")
    return secret


def why_dangling(path: Path) -> str | None:
    for link in (path, *path.parents):
        if os.path.islink(link) and not os.path.exists(link):
            return f"{link} is a link to {os.readlink(link)}, which does not exist"
    return None
