"""Installs Debian packages with dpkg."""

from agent.handlers.deb.handler import DebHandler, DebOptions

__all__ = ["DebHandler", "DebOptions"]
