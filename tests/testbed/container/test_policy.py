"""The built packages, as files."""

import subprocess

import pytest

from tests.support.tools import require
from tests.testbed.packages import package


@pytest.mark.parametrize("target", ["debian12-amd64", "debian12-arm64", "debian13"])
def test_a_package_is_small_and_has_no_lintian_errors(target):
    lintian = [require("lintian"), "--allow-root", "--fail-on=error", package(target)]
    done = subprocess.run(lintian, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert package(target).stat().st_size <= 12_000_000


def test_the_debian_13_package_has_the_compiled_chunker_for_both_machines():
    listing = subprocess.check_output(["dpkg-deb", "--contents", package("debian13")], text=True)
    for machine in ("x86_64", "aarch64"):
        for module in ("chunk", "constants", "fastcdc"):
            assert f"/pyfastcdc/cy/{module}.cpython-313-{machine}-linux-gnu.so" in listing
