"""The deb handler, extended to the package of the agent that is running."""

from agent.handlers.self_update.handler import SelfAwareDebHandler

__all__ = ["SelfAwareDebHandler"]
