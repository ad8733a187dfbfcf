"""The `[policy]` table."""

from agent.config.values import Section, Size


class PolicyConfig(Section):
    allow_downgrade: bool = False
    allow_scripts: bool = True
    bandwidth_limit: Size | None = None
