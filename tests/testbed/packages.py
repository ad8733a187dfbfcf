"""The real packages from dist/, and later releases made from them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from agent import __version__

ROOT = Path(__file__).parents[2]
_ARCHITECTURES = {"debian12-amd64": "amd64", "debian12-arm64": "arm64", "debian13": "all"}
_SOURCES = ("agent", "packaging", "systemd")


def package(target):
    dist = Path(os.environ.get("DIST") or ROOT / "dist").absolute()
    return dist / f"soup-agent_{__version__}_{_ARCHITECTURES[target]}.deb"


def build_stale(targets):
    """Build those packages that are missing, or older than a source file."""
    files = (f for name in _SOURCES for f in (ROOT / name).rglob("*") if f.is_file())
    changed = max(f.stat().st_mtime for f in files if "__pycache__" not in f.parts)
    stale = [t for t in targets if not package(t).exists() or package(t).stat().st_mtime < changed]
    if stale:
        command = ["sh", ROOT / "packaging/build.sh", *stale]
        subprocess.run(command, env=os.environ | {"PYTHON": sys.executable}, check=True)


def next_release(deb, version, folder, edit=None):
    """`deb` under another version. `edit` may change its unpacked tree."""
    tree, result = folder / "unpacked", folder / f"soup-agent_{version}.deb"
    subprocess.run(["dpkg-deb", "--raw-extract", deb, tree], check=True)
    substitute(tree / "DEBIAN/control", r"(?m)^Version: .*", f"Version: {version}")
    substitute(tree / "usr/lib/soup-agent/agent/__init__.py", re.escape(__version__), version)
    (tree / "DEBIAN/md5sums").unlink()
    if edit:
        edit(tree)
    build = ["dpkg-deb", "--root-owner-group", "-Znone", "--build", tree, result]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    shutil.rmtree(tree)
    return result


def substitute(file, pattern, replacement):
    text, count = re.subn(pattern, lambda _: replacement, file.read_text(), count=1)
    assert count, f"{pattern} is not in {file}"
    file.write_text(text)
