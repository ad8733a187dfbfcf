"""Mender's own Update Modules, from Debian's mender-client package."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.tools import require, unavailable

_FOLDER = "usr/share/mender/modules/v3"


def stock_module(name):
    """Installing the package would start Mender's daemon, so it is only unpacked, once."""
    cache = Path(tempfile.gettempdir(), f"soup-agent-mender-client-{os.geteuid()}")
    for root in (Path("/"), cache):
        if (root / _FOLDER / name).exists():
            return root / _FOLDER / name
    with tempfile.TemporaryDirectory() as scratch:
        download = [require("apt-get"), "download", "mender-client"]
        if subprocess.run(download, cwd=scratch, capture_output=True, timeout=120).returncode:
            unavailable("cannot download Debian's mender-client package")
        (deb,) = Path(scratch).glob("*.deb")
        subprocess.run(["dpkg-deb", "--extract", deb, f"{scratch}/root"], check=True)
        shutil.rmtree(f"{scratch}/root/usr/bin", ignore_errors=True)
        try:
            os.rename(f"{scratch}/root", cache)
        except OSError:  # another test process was quicker
            assert cache.is_dir()
    if not (cache / _FOLDER / name).exists():
        unavailable(f"this mender-client package has no {name} module")
    return cache / _FOLDER / name
