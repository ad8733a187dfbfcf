"""Versions of a file, and real patches between them."""

import hashlib
import random
import tempfile
from pathlib import Path

from agent.artifacts.zstd import make_patch
from tests.support.tools import require

OLD = random.Random("old").randbytes(1_500_000)
NEW = OLD[:700_000] + random.Random("new").randbytes(40_000) + OLD[700_000:]


def patch_between(old, new):
    require("zstd")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("old", "new", "patch")]
        paths[0].write_bytes(old)
        paths[1].write_bytes(new)
        make_patch(*paths, level=3)
        return paths[2].read_bytes()


def sha256(content):
    return hashlib.sha256(content).hexdigest()
