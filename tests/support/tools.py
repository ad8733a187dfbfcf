"""Real programs that tests drive."""

import os
import shutil

import pytest


def unavailable(reason):
    """Skip on a developer's machine; fail in CI, where everything must be installed."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(program):
    """The path of a program that the test cannot do without."""
    path = shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        unavailable(f"{program} is not installed")
    return path
