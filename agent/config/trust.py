"""The `[trust]` table."""

from agent.config.values import LocalPath, Section


class TrustConfig(Section):
    keys: tuple[LocalPath, ...] = ()
    allow_unsigned: bool = False
