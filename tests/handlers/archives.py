"""Archives and Debian packages for tests, the same byte for byte on every call."""

import hashlib
import io
import os
import stat
import tarfile
import zipfile
from typing import NamedTuple


class Member(NamedTuple):
    name: str
    content: str = ""  # or a link's target
    type: bytes = tarfile.REGTYPE
    mode: int = 0o644


def folder(name, mode=0o755):
    return Member(name, type=tarfile.DIRTYPE, mode=mode)


def symlink(name, target):
    return Member(name, target, tarfile.SYMTYPE, 0o777)


def hard_link(name, target):
    return Member(name, target, tarfile.LNKTYPE)


def tar_of(*members):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for member in members:
            entry = tarfile.TarInfo(member.name)
            entry.type, entry.mode, entry.mtime = member.type, member.mode, 1_700_000_000
            content = member.content.encode() if entry.isreg() else b""
            entry.size, entry.linkname = len(content), "" if entry.isreg() else member.content
            tar.addfile(entry, io.BytesIO(content))
    return data.getvalue()


def zip_of(*members):
    formats = {
        tarfile.REGTYPE: stat.S_IFREG,
        tarfile.DIRTYPE: stat.S_IFDIR,
        tarfile.SYMTYPE: stat.S_IFLNK,
        tarfile.FIFOTYPE: stat.S_IFIFO,
    }
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for member in members:
            entry = zipfile.ZipInfo(member.name + "/" * (member.type == tarfile.DIRTYPE))
            entry.external_attr = (formats[member.type] | member.mode) << 16
            archive.writestr(entry, member.content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def deb_of(name, version, files, *, conffiles=(), scripts=None, **fields):
    """`files` maps relative paths to text, and `scripts` names such as postinst to shell code."""
    fields = {"Package": name, "Version": version, "Architecture": "all", **fields}
    fields |= {"Maintainer": "Tests <tests@example.invalid>", "Description": "a test\n more"}
    checksums = {p: hashlib.md5(t.encode()).hexdigest() for p, t in files.items()}
    control = [
        Member("./control", "".join(f"{key}: {value}\n" for key, value in fields.items())),
        Member("./md5sums", "".join(f"{c}  {p}\n" for p, c in checksums.items())),
        Member("./conffiles", "".join(f"/{path}\n" for path in conffiles)),
        *(Member(f"./{k}", f"#!/bin/sh\n{v}\n", mode=0o755) for k, v in (scripts or {}).items()),
    ]
    parents = sorted({path[:n] for path in files for n, char in enumerate(path) if char == "/"})
    data = [folder(f"./{path}") for path in ("", *parents)]
    data += [Member(f"./{path}", text) for path, text in files.items()]
    parts = {
        "debian-binary": b"2.0\n",
        "control.tar": tar_of(*control),
        "data.tar": tar_of(*data),
    }
    return b"!<arch>\n" + b"".join(
        f"{part:<16}{0:<12}{0:<6}{0:<6}{100644:<8}{len(content):<10}`\n".encode() + content
        for part, content in parts.items()
    )


def texts_in(top):
    """Every file below a folder, by its relative path. A link shows as its target."""
    return {
        str(path.relative_to(top)): os.readlink(path) if path.is_symlink() else path.read_text()
        for path in top.rglob("*")
        if path.is_symlink() or path.is_file()
    }


def write_texts(top, texts):
    for name, text in texts.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text)
