"""The configuration of a machine that serves devices without being one."""

from pathlib import Path

from agent.config.load import load_tables
from agent.config.server import ServerConfig
from agent.config.trust import TrustConfig
from agent.config.values import Section
from agent.domain.errors import ConfigError


class Workstation(Section):
    server: ServerConfig | None = None
    trust: TrustConfig | None = None

    @property
    def required_server(self) -> ServerConfig:
        if self.server is None:
            raise ConfigError("the configuration has no [server] table; name another with --config")
        return self.server

    @property
    def trust_if_any(self) -> TrustConfig:
        """Without keys nothing is checked here, and the device is left to do it."""
        return self.trust if self.trust and self.trust.keys else TrustConfig(allow_unsigned=True)


def read_workstation(path: Path) -> Workstation:
    """A device's configuration will do, since its other tables are ignored. Blocks."""
    return load_tables(path, Workstation)
