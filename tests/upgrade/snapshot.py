"""A device's folder as JSON that fits any machine and any user, and back again.

Each entry has a `mode` and an `mtime`, and a `text`, a `zlib` in base64, a database's `sql`, or
nothing more if it is a folder. A link has only `symlink` or `same_as`.
"""

import base64
import json
import os
import re
import sqlite3
import stat
import zlib
from contextlib import closing, suppress

from agent.host.files import remove

# The test brings its own server and stand-ins, and signs no image.
_PROVIDED = ("client-secret", "release.pem", "stand-ins")
_LEFT_OUT = (*_PROVIDED, "agent.toml", "trace", "key.pem", "log", "state.db-wal", "state.db-shm")
_INODE = re.compile(r"@INODE (.+?)@")


def local_values(device):
    """What differs from one run to the next, by placeholder. The rig must have been entered."""
    values = {"@DEVICE@": str(device.folder), "@OWNER@": f"[{os.geteuid()},{os.getegid()}]"}
    table = device.modules["app"]
    if "module" in table:
        values["@UPDATE_MODULE@"] = str(table["module"])
    for word in table.get("program", ()):
        if "/" in word:
            values["@BUS@" if word.startswith("DBUS_") else "@PROGRAM@"] = word
    return values


def write(path, fixture, values):
    """A line for each file, and for each statement of the database."""
    text = _layout(fixture) + "\n"
    for placeholder, value in values.items():
        text = text.replace(value, placeholder)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x") as file:
        file.write(text)


def read(path, values=None):
    text = path.read_text()
    for placeholder, value in (values or {}).items():
        text = text.replace(placeholder, value)
    return json.loads(text)


def take(folder):
    names = sorted(path.relative_to(folder) for path in folder.rglob("*"))
    entries, inodes = {}, {}
    for name in (str(name) for name in names if not set(name.parts) & set(_LEFT_OUT)):
        path = folder / name
        status = path.lstat()
        if path.is_symlink():
            entries[name] = {"symlink": os.readlink(path)}
        elif (first := inodes.setdefault(status.st_ino, name)) != name:
            entries[name] = {"same_as": first}
        else:
            mode = f"{stat.S_IMODE(status.st_mode):o}"
            entries[name] = {"mode": mode, "mtime": status.st_mtime_ns, **_content(path)}
    for entry in entries.values():
        if found := re.search(r'(?<="inode":)\d+', entry.get("text", "")):
            before, after = found.string[: found.start()], found.string[found.end() :]
            entry["text"] = f"{before}@INODE {inodes[int(found[0])]}@{after}"
    return entries


def restore(entries, folder):
    for path in folder.iterdir():
        if path.name not in _PROVIDED:
            remove(path)
    for name, entry in entries.items():
        _create(folder / name, entry, folder)
    for name, entry in reversed(entries.items()):
        path = folder / name
        if _INODE.search(text := entry.get("text", "")):
            path.write_text(_INODE.sub(lambda found: str((folder / found[1]).stat().st_ino), text))
        if "mode" in entry:
            path.chmod(int(entry["mode"], 8))
            os.utime(path, ns=(entry["mtime"], entry["mtime"]))


def bytes_of(entry):
    if "zlib" in entry:
        return zlib.decompress(base64.b64decode(entry["zlib"]))
    return entry.get("text", "").encode()


def _content(path):
    if path.is_dir():
        return {}
    if path.name == "state.db":
        with closing(sqlite3.connect(path)) as connection:
            pragmas = [
                f"PRAGMA {name} = {connection.execute(f'PRAGMA {name}').fetchone()[0]};"
                for name in ("user_version", "journal_mode")
            ]
            return {"sql": [*connection.iterdump(), *pragmas]}
    assert path.is_file(), f"{path} is of a kind that a snapshot cannot hold"
    data = path.read_bytes()
    with suppress(UnicodeDecodeError):
        if b"\0" not in data:
            return {"text": data.decode()}
    return {"zlib": base64.b64encode(zlib.compress(data, 9)).decode()}


def _create(path, entry, folder):
    if "symlink" in entry:
        path.symlink_to(entry["symlink"])
    elif "same_as" in entry:
        path.hardlink_to(folder / entry["same_as"])
    elif "sql" in entry:
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript("\n".join(entry["sql"]))
    elif "text" in entry or "zlib" in entry:
        path.write_bytes(bytes_of(entry))
    else:
        path.mkdir()


def _layout(value, depth=0):
    if not isinstance(value, dict) or not value:
        return json.dumps(value)
    if depth == 2:
        text = json.dumps(value, indent=1 if "sql" in value else None, default=os.fspath)
        return text.replace("\n", "\n  ")
    indent = " " * depth
    lines = (f"{indent} {json.dumps(k)}: {_layout(v, depth + 1)}" for k, v in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
