"""TLS contexts: built off the event loop, on first use, and again when their files change."""

import asyncio
import re
import ssl
from pathlib import Path
from typing import NoReturn

from agent.domain.errors import ConfigError
from agent.host.files import read_text

_CERTIFICATE = re.compile(
    r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----", re.ASCII
)


class TlsContext:
    """Trusts the system's authorities and `ca_file`, and presents `cert` if there is one."""

    def __init__(
        self, ca_file: Path | None, cert: Path | None = None, key: Path | None = None
    ) -> None:
        self._ca_file, self._cert, self._key = ca_file, cert, key
        self._files = [path for path in (ca_file, cert, key) if path]
        self._context: ssl.SSLContext | None = None
        self._stamps: list[object] = []
        self._lock = asyncio.Lock()

    async def check_files(self) -> None:
        if self._files:
            await self.get()

    async def get(self) -> ssl.SSLContext:
        async with self._lock:
            if self._context is not None and not self._files:
                return self._context
            return await asyncio.to_thread(self._current)

    def _current(self) -> ssl.SSLContext:
        stamps = [_stamp(path) for path in self._files]
        if self._context is None or stamps != self._stamps:
            self._context, self._stamps = self._build(), stamps
        return self._context

    def _build(self) -> ssl.SSLContext:
        # Not create_default_context: what that accepts differs between Python 3.12 and 3.13.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.set_alpn_protocols(["http/1.1"])
        context.load_default_certs()
        if self._ca_file:
            _trust(context, self._ca_file)
        if self._cert:
            _identify(context, self._cert, self._key or self._cert)
        return context


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns


def _trust(context: ssl.SSLContext, path: Path) -> None:
    certificates = _CERTIFICATE.findall(read_text(path, "server.ca_file"))
    try:
        context.load_verify_locations(cadata="\n".join(certificates))
    except (ssl.SSLError, ValueError, TypeError):
        raise ConfigError(f"server.ca_file {path} must hold certificates in PEM form") from None


def _identify(context: ssl.SSLContext, cert: Path, key: Path) -> None:
    def refuse_to_prompt() -> NoReturn:
        raise ConfigError(f"the client key {key} has a passphrase; store it without one")

    # OpenSSL's own errors do not say which file is at fault.
    if not _CERTIFICATE.search(read_text(cert, "server.client_cert")):
        raise ConfigError(f"server.client_cert {cert} must hold a certificate in PEM form")
    if "PRIVATE KEY-----" not in read_text(key, "server.client_key"):
        raise ConfigError(f"{key} holds no private key in PEM form; check server.client_key")
    try:
        context.load_cert_chain(cert, key, refuse_to_prompt)
    except OSError as error:
        reason = getattr(error, "reason", None) or "not plain PEM"
        raise ConfigError(
            f"cannot use the client certificate {cert} with the key {key} ({reason}); "
            "they must be a matching pair, saved as ASCII"
        ) from None
