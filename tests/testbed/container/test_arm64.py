"""The arm64 package, under qemu-user."""

import subprocess

import pytest

from tests.support.tools import require
from tests.testbed.images import arm64_image
from tests.testbed.packages import package

# The demo starts further Pythons through sys.executable. With this script under that name,
# the host needs no binfmt_misc entry.
_PYTHON = """#!/bin/sh
exec {qemu} -L {root} -0 "$0" {root}/usr/bin/python3.11 "$@"
"""


@pytest.mark.system
def test_the_arm64_package_runs_the_demo(tmp_path):
    qemu, root = require("qemu-aarch64"), arm64_image()
    subprocess.run(["dpkg-deb", "--extract", package("debian12-arm64"), tmp_path], check=True)
    python = tmp_path / "usr/bin/python3"
    python.write_text(_PYTHON.format(qemu=qemu, root=root))
    python.chmod(0o755)
    (tmp_path / "usr/lib/python3.11").symlink_to(root / "usr/lib/python3.11")
    private = tmp_path / "usr/lib/soup-agent"
    subprocess.run(["/usr/bin/python3", "-m", "compileall", "-q", private], check=True)

    def run(*arguments):
        done = subprocess.run([python, *arguments], cwd=private, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert run("-c", "import platform; print(platform.machine())") == "aarch64\n"
    assert "All new after the good update" in run("-m", "agent", "demo")
