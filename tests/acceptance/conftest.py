import pytest

from tests.acceptance.gateway import Gateway
from tests.acceptance.outsider import Outsider


@pytest.fixture
def outsider(tmp_path):
    with Outsider(tmp_path) as server:
        yield server


@pytest.fixture
def gateway(tmp_path, outsider):
    return Gateway(tmp_path / "gateway", outsider)
