"""Runs Mender's Update Modules, by version 3 of their protocol."""

from agent.handlers.mender.handler import MenderHandler

__all__ = ["MenderHandler"]
