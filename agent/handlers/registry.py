"""The handlers that `handler = "…"` can name."""

from typing import Any

from agent.domain.handler import Handler
from agent.domain.system import Module
from agent.handlers.base import BaseHandler
from agent.handlers.command import CommandHandler
from agent.handlers.directory import DirectoryHandler
from agent.handlers.file import FileHandler
from agent.handlers.mender import MenderHandler
from agent.handlers.rauc import RaucHandler
from agent.handlers.self_update import SelfAwareDebHandler
from agent.handlers.swupdate import SwupdateHandler

HANDLERS: dict[str, type[BaseHandler[Any]]] = {
    "file": FileHandler,
    "directory": DirectoryHandler,
    "deb": SelfAwareDebHandler,
    "command": CommandHandler,
    "rauc": RaucHandler,
    "swupdate": SwupdateHandler,
    "mender": MenderHandler,
}


def make_handler(module: Module) -> Handler:
    assert module.settings.handler is not None
    return HANDLERS[module.settings.handler](module)
