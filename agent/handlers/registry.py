"""The handlers that `handler = "…"` can name. Each is imported only when a module names it."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any, TypeVar

from agent.config.values import Section
from agent.domain.handler import Handler
from agent.domain.system import Module
from agent.handlers.base import BaseHandler

T = TypeVar("T")

_CLASSES = {
    "file": "agent.handlers.file:FileHandler",
    "directory": "agent.handlers.directory:DirectoryHandler",
    "deb": "agent.handlers.self_update:SelfAwareDebHandler",
    "command": "agent.handlers.command:CommandHandler",
    "rauc": "agent.handlers.rauc:RaucHandler",
    "swupdate": "agent.handlers.swupdate:SwupdateHandler",
    "mender": "agent.handlers.mender:MenderHandler",
    "compose": "agent.handlers.compose:ComposeHandler",
    "mcuboot": "agent.handlers.mcuboot:McubootHandler",
}


class _OnDemand(Mapping[str, T]):
    def __init__(self, load: Callable[[str], T]) -> None:
        self._load = cache(load)

    def __getitem__(self, name: str) -> T:
        return self._load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


HANDLERS: Mapping[str, type[BaseHandler[Any]]] = _OnDemand(lambda n: resolve_name(_CLASSES[n]))
OPTIONS: Mapping[str, type[Section]] = _OnDemand(lambda name: HANDLERS[name].options_model)


def make_handler(module: Module) -> Handler:
    assert module.settings.handler is not None
    return HANDLERS[module.settings.handler](module)
