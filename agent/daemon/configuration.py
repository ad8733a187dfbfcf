"""The configuration, checked against the handlers that this agent has."""

from pathlib import Path

from agent.config.load import load_config
from agent.config.model import Config
from agent.handlers.registry import OPTIONS


def read_configuration(path: Path) -> Config:
    """Blocks."""
    return load_config(path, OPTIONS)
