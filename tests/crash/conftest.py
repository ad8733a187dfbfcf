import pytest

from tests.crash.launcher import open_launcher


@pytest.fixture(scope="session")
def launcher():
    with open_launcher() as started:
        yield started
