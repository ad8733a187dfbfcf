"""The kinds of server. A backend is imported only when the configuration names it."""

import importlib
from contextlib import AbstractAsyncContextManager

from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.domain.backend import Backend

# kind: the module whose `open_backend` has the signature of the one below
BACKENDS = {
    "soup": "agent.backends.soup.backend",
}


def open_backend(
    server: ServerConfig, trust: TrustConfig, gateway_id: str
) -> AbstractAsyncContextManager[Backend]:
    """Makes no request. Entering raises ConfigError for settings or files that cannot work."""
    module = importlib.import_module(BACKENDS[server.kind])
    backend: AbstractAsyncContextManager[Backend] = module.open_backend(server, trust, gateway_id)
    return backend
