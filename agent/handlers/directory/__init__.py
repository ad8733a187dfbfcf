"""Replaces a folder with the content of an archive."""

from agent.handlers.directory.handler import DirectoryHandler

__all__ = ["DirectoryHandler"]
