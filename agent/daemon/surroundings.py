"""The configuration and the server, as the agent's next start would find them."""

import asyncio
from dataclasses import dataclass

from agent.backends.registry import open_backend
from agent.backends.signatures import check_key_files
from agent.config.model import Config
from agent.config.source import read_texts
from agent.daemon.configuration import read_configuration
from agent.domain.backend import Reachable
from agent.domain.errors import ConfigError
from agent.domain.update import Update
from agent.update.contact import Contact


async def check_files(config: Config) -> None:
    """Raises the ConfigError that a start with this configuration would."""
    await check_key_files(config.trust)
    if config.server:
        async with open_backend(config.server, config.trust, config.gateway_id):
            pass


@dataclass
class FreshLook:
    """Reads the files again, since an update may have replaced them."""

    config: Config
    contact: Contact

    async def check_configuration(self) -> None:
        await check_files(await self._read())

    async def reach_server(self, update: Update) -> None:
        config = await self._read()
        if config.server is None:
            raise ConfigError("the configuration no longer has a [server] table")
        async with open_backend(config.server, config.trust, config.gateway_id) as server:
            if isinstance(server, Reachable):
                await server.reach(update.offer)
            else:
                await self.contact.poll_amid(server, update)

    async def _read(self) -> Config:
        source = self.config.source
        if await asyncio.to_thread(read_texts, source.path) == source.texts:
            return self.config
        return await asyncio.to_thread(read_configuration, source.path)
