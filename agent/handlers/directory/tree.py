"""The tree that an archive describes: checking it, writing it, and comparing it with the disk.

Everything here blocks.
"""

import hashlib
import json
import os
import stat
from pathlib import Path
from typing import NamedTuple, NoReturn

from agent.domain.errors import StepError
from agent.domain.text import printable
from agent.handlers.directory.archive import Entry, Kind, read_archive
from agent.host.files import hash_of, write_durably

_MAX_DEPTH = 100
_MAX_PATH = 2048
_MAX_LINK_HOPS = 40  # as in Linux
_MAX_MTIME = 2**33


class Node(NamedTuple):
    kind: Kind
    mode: int | None = None  # None: a folder that the archive only implies
    mtime: float | None = None
    size: int = 0
    value: str = ""  # a file's SHA-256, or what a link points to


Tree = dict[str, Node]  # by relative path, parents first; the top is ""


class Limits(NamedTuple):
    size: int
    members: int


def survey(archive: Path, limits: Limits, *, confined: bool = True) -> Tree:
    """Read a whole archive and write nothing. Raises StepError if it must not be unpacked.

    Unless `confined`, symlinks may point anywhere, and special files are let through.
    """
    tree: Tree = {"": Node(Kind.FOLDER)}
    size = 0
    for count, entry in enumerate(read_archive(archive), 1):
        size += entry.size
        if size > limits.size:
            raise StepError(
                f"{archive.name} unpacks to more than {limits.size} bytes; raise max_unpacked_size"
            )
        if entry.kind is Kind.SPECIAL and confined:
            _refuse(entry.name, "is a device, a pipe or another special file")
        _add(tree, entry)
        if max(count, len(tree) - 1) > limits.members:
            raise StepError(
                f"{archive.name} has more than {limits.members} members; raise max_members"
            )
    for name, node in tree.items():
        if node.kind is Kind.SYMLINK and confined:
            _follow(tree, name)
    return tree


def _refuse(name: str, reason: str) -> NoReturn:
    raise StepError(f'the archive is refused: "{printable(name, 120)}" {reason}')


def _parts(path: str) -> list[str]:
    return [part for part in path.split("/") if part not in ("", ".")]


def _add(tree: Tree, entry: Entry) -> None:
    parts = _parts(entry.name)
    if entry.name.startswith("/") or ".." in parts:
        _refuse(entry.name, "is outside the tree")
    longest = max(len(os.fsencode(text)) for text in (entry.name, entry.link))
    if len(parts) > _MAX_DEPTH or longest > _MAX_PATH or "\0" in entry.name + entry.link:
        _refuse(entry.name, "has a name or a target that is too long, too deep or holds NUL")
    for depth in range(1, len(parts)):
        parent = tree.setdefault("/".join(parts[:depth]), Node(Kind.FOLDER))
        if parent.kind is not Kind.FOLDER:
            _refuse(entry.name, f"would be written through a {parent.kind}")
    name = "/".join(parts)
    if name in tree and not (tree[name].kind is entry.kind is Kind.FOLDER):
        _refuse(entry.name, "stands twice")
    value = entry.link
    if entry.kind is Kind.FILE:
        digest = hashlib.sha256()
        for piece in entry.content:
            digest.update(piece)
        value = digest.hexdigest()
    elif entry.kind is Kind.HARD_LINK:
        value = "/".join(_parts(entry.link))
        if entry.link.startswith("/") or value not in tree or tree[value].kind is not Kind.FILE:
            _refuse(entry.name, "is a hard link to something other than an earlier file in it")
    mtime = entry.mtime if 0 <= entry.mtime < _MAX_MTIME else None
    tree[name] = Node(entry.kind, entry.mode, mtime, entry.size, value)


def _follow(tree: Tree, link: str) -> None:
    """Walk as the kernel would: `..` after a link is relative to where that link led."""
    here: list[str] = []
    ahead = link.split("/")[::-1]
    hops = 0
    while ahead:
        part = ahead.pop()
        if part == "..":
            if not here:
                _refuse(link, "is a link that leads outside the tree")
            here.pop()
        elif (node := tree.get("/".join([*here, part]))) and node.kind is Kind.SYMLINK:
            hops += 1
            if not node.value or node.value.startswith("/"):
                _refuse(link, "is a link that leads outside the tree")
            if hops > _MAX_LINK_HOPS:
                _refuse(link, "is a link that leads in a circle")
            ahead += _parts(node.value)[::-1]
        else:
            here.append(part)


def disk_size(tree: Tree) -> int:
    """In whole blocks of the usual size."""
    return sum(-(-max(node.size, 1) // 4096) * 4096 for node in tree.values())


def unpack(archive: Path, tree: Tree, top: Path, owner: tuple[int, int] | None) -> None:
    """Durably write a surveyed archive as the new folder `top`, which is private until the end."""
    for name, node in tree.items():
        if node.kind is Kind.FOLDER:
            (top / name).mkdir(0o700)
    for entry in read_archive(archive):
        name = "/".join(_parts(entry.name))
        if entry.kind is Kind.FILE and name in tree:
            with (top / name).open("xb") as file:
                file.writelines(entry.content)
    # Links come after all files, so that nothing can be written through one.
    for name, node in tree.items():
        if node.kind is Kind.HARD_LINK:
            os.link(top / node.value, top / name)
        elif node.kind is Kind.SYMLINK:
            os.symlink(node.value, top / name)
            if owner:
                os.lchown(top / name, *owner)
    for name, node in reversed(tree.items()):
        if node.kind in (Kind.FILE, Kind.FOLDER):
            _finish(top / name, node, owner)


def _finish(path: Path, node: Node, owner: tuple[int, int] | None) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        if owner:  # first, since it clears set-id bits
            os.fchown(descriptor, *owner)
        os.fchmod(descriptor, 0o755 if node.mode is None else node.mode)
        if node.mtime is not None:
            os.utime(descriptor, (node.mtime, node.mtime))
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def difference(tree: Tree, top: Path, *, modes: bool = True) -> str | None:
    """The first member that the disk does not hold. What else is there does not count."""
    for name, node in tree.items():
        wanted = tree[node.value] if node.kind is Kind.HARD_LINK else node
        if fault := _fault(top / name, wanted, modes):
            return f"{printable(str(top / name))} {fault}"
    return None


def _fault(path: Path, node: Node, modes: bool) -> str | None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return "is missing"
    formats = {Kind.FOLDER: stat.S_IFDIR, Kind.FILE: stat.S_IFREG, Kind.SYMLINK: stat.S_IFLNK}
    if formats.get(node.kind) not in (None, stat.S_IFMT(mode)):
        return f"is not a {node.kind}"
    if node.kind is Kind.SYMLINK:
        return None if os.readlink(path) == node.value else "points somewhere else"
    if modes and node.mode not in (None, stat.S_IMODE(mode)):
        return f"has mode {stat.S_IMODE(mode):o}, not {node.mode:o}"
    if node.kind is Kind.FILE and hash_of(path) != node.value:
        return "has other content"
    return None


def save_tree(tree: Tree, path: Path) -> None:
    # The standard library's JSON carries names that are not UTF-8.
    write_durably(path, json.dumps(tree).encode())


def load_tree(path: Path) -> Tree:
    rows = json.loads(path.read_bytes())
    return {name: Node(Kind(kind), *rest) for name, (kind, *rest) in rows.items()}
