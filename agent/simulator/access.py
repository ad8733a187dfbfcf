"""OAuth2 client credentials, and the rate limits that hang on a token."""

import base64
import math
import secrets
import time
from collections import deque
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote_plus

from aiohttp import web

from agent.simulator.recipes import VISIBLE_STATES
from agent.simulator.transport import RefusalError, Reply, json_reply

READS_A_MINUTE = 1000
WRITES_A_MINUTE = 100


@dataclass
class _Token:
    scopes: list[str]
    expires: float
    reads: deque[float] = field(default_factory=lambda: deque(maxlen=READS_A_MINUTE))
    writes: deque[float] = field(default_factory=lambda: deque(maxlen=WRITES_A_MINUTE))


class Access:
    def __init__(self, client_id: str, secret: str, lifetime: float, rate_limits: bool) -> None:
        self._credentials = (client_id, secret)
        self._lifetime = lifetime
        self._rate_limits = rate_limits
        self._tokens: dict[str, _Token] = {}

    def issue(self, scope: str) -> str:
        now = time.monotonic()
        self._tokens = {text: t for text, t in self._tokens.items() if t.expires > now}
        text = secrets.token_urlsafe(24)
        self._tokens[text] = _Token(scope.split(), now + self._lifetime)
        return text

    def expire_all(self) -> None:
        self._tokens.clear()

    async def grant(self, request: web.BaseRequest) -> Reply:
        if request.content_type != "application/x-www-form-urlencoded":
            raise RefusalError(400, "invalid_request", "the body must be a URL-encoded form")
        form = dict(parse_qsl((await request.read()).decode(errors="replace")))
        if _client(request, form) != self._credentials:
            raise RefusalError(401, "invalid_client", "wrong client id or secret")
        if form.get("grant_type") != "client_credentials":
            raise RefusalError(400, "unsupported_grant_type", "use client_credentials")
        scope = form.get("scope", "")
        if not scope.split() or not set(scope.split()) <= set(VISIBLE_STATES):
            raise RefusalError(400, "invalid_scope", f"ask for {' or '.join(VISIBLE_STATES)}")
        token = {"access_token": self.issue(scope), "token_type": "Bearer", "scope": scope}
        return json_reply({**token, "expires_in": math.ceil(self._lifetime)})

    def admit(self, request: web.BaseRequest) -> set[str]:
        """Count the request against its token, and return the recipe states it may see."""
        scheme, _, text = request.headers.get("Authorization", "").partition(" ")
        token, now = self._tokens.get(text), time.monotonic()
        if scheme.lower() != "bearer" or token is None or token.expires <= now:
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            raise RefusalError(401, "invalid_token", "no token, or an expired one", challenge)
        states = {state for scope in token.scopes for state in VISIBLE_STATES.get(scope, ())}
        if not states:
            raise RefusalError(403, "insufficient_scope", "the token lacks install-access")
        recent = token.reads if request.method == "GET" else token.writes
        if self._rate_limits and len(recent) == recent.maxlen and recent[0] + 60 > now:
            wait = {"Retry-After": str(math.ceil(recent[0] + 60 - now))}
            raise RefusalError(429, "rate_limit", f"over {recent.maxlen} requests a minute", wait)
        recent.append(now)
        return states


def _client(request: web.BaseRequest, form: dict[str, str]) -> tuple[str, str] | None:
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return form.get("client_id", ""), form.get("client_secret", "")
    if "client_secret" in form:
        raise RefusalError(400, "invalid_request", "credentials in both the header and the body")
    try:
        name, _, secret = base64.b64decode(encoded, validate=True).decode().partition(":")
    except ValueError:
        return None
    return unquote_plus(name), unquote_plus(secret)
