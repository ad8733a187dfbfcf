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
