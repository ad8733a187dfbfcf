"""The `[server]` table."""

from typing import Literal

from pydantic import Field

from agent.config.values import Duration, LocalPath, Name, Section
from agent.host.retry import RetryPolicy


class AuthConfig(Section):
    token_url: str | None = None
    client_id: Name | None = None
    client_secret_file: LocalPath | None = None
    scope: str = "install-access"
    token_file: LocalPath | None = None


class RetryConfig(Section):
    initial: Duration = 1
    max: Duration = 900
    attempts: int = Field(6, ge=1, strict=True)

    def policy(self) -> RetryPolicy:
        return RetryPolicy(self.initial, self.max, self.attempts)


class ServerConfig(Section):
    kind: Literal["soup"] = "soup"
    url: str
    poll_interval: Duration = 900
    selection: Literal["server", "local"] = "server"
    tags: tuple[Name, ...] = ()
    stall_timeout: Duration = 60
    ca_file: LocalPath | None = None
    client_cert: LocalPath | None = None
    client_key: LocalPath | None = None
    proxy: str | None = Field(None, repr=False)
    allow_http: bool = False
    allow_release_candidates: bool = False
    auth: AuthConfig | None = None
    retry: RetryConfig = Field(default_factory=RetryConfig)
    routes: dict[str, str] = Field(default_factory=dict)
    statuses: dict[str, str] = Field(default_factory=dict)
