"""The `[trust]` table."""

from typing import Self

from pydantic import model_validator

from agent.config.values import LocalPath, Section


class TrustConfig(Section):
    keys: tuple[LocalPath, ...] = ()
    allow_unsigned: bool = False

    @model_validator(mode="after")
    def _trusts_something(self) -> Self:
        if not self.keys and not self.allow_unsigned:
            raise ValueError(
                'needs keys = ["release.pem"], the public keys that sign your recipes '
                "(or allow_unsigned = true)"
            )
        return self
