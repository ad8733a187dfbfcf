import pytest

from agent.backends.registry import open_backend
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from tests.support.scripted_http import scripted_server


@pytest.fixture
async def server():
    async with scripted_server() as server:
        yield server


@pytest.fixture
async def elsewhere():
    """A second origin."""
    async with scripted_server() as server:
        yield server


@pytest.fixture
def connect(server, tmp_path):
    """Opens the backend; keywords are keys of the [server] table."""
    (tmp_path / "token").write_text("file-token\n")

    def connect(trust=None, **keys):
        table = {
            "url": server.url,
            "auth": {"token_file": "token"},
            "retry": {"initial": "1ms", "max": "2ms", "attempts": 3},
            **keys,
        }
        config = ServerConfig.model_validate(table, context={"folder": tmp_path})
        return open_backend(config, trust or TrustConfig(allow_unsigned=True), "gw-1")

    return connect
