"""Detached signatures over a recipe file's exact bytes.

The work is done by short-lived children, which get their input through files in memory: the
daemon stays small, and a full or read-only disk does not matter.
"""

import asyncio
import binascii
import hashlib
import marshal
import os
import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from agent.backends import signature_worker
from agent.config.trust import TrustConfig
from agent.domain.errors import Cause, ConfigError, StepError, TryLaterError, UpdateError
from agent.host.files import read_text
from agent.host.process import Completed, find_program, run

MAX_SIGNATURES = 32
MAX_SIGNATURE_SIZE = 64 * 1024
_REMEMBERED = 512
_TIMEOUT = 120
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END \1-----")
_SIGNED_DATA_OID = bytes.fromhex("06092a864886f70d010702")
_NO_KEY_MATCHES = "it was not made by a key in trust.keys, or the recipe was changed after signing"

_Worker = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]
# Who signed the data with this envelope; nobody if a chain is asked for and reaches no anchor.
_Cms = Callable[[bytes, bytes, list[bytes], bool], Awaitable[list[bytes]]]

# Objections (None: valid) by a hash of all that they depend on, so that a poll starts no process.
_verdicts: dict[bytes, str | None] = {}


@dataclass(frozen=True)
class _Key:
    file: Path
    is_certificate: bool
    der: bytes


async def verify_recipe(
    data: bytes, signatures: Sequence[bytes], trust: TrustConfig, *, in_process: bool = False
) -> None:
    """Returns if one signature is valid under one configured key, or `trust` asks for none.

    Raises UpdateError for a refusal, ConfigError for an unusable key, and TryLaterError if the
    check itself could not run. `in_process` is for a command that checks many: it spares each
    the start of a process, and leaves the libraries in memory.
    """
    if trust.allow_unsigned and not (signatures and trust.keys):
        return
    keys, question = await asyncio.to_thread(_read_question, data, signatures, trust)
    if not signatures:
        raise UpdateError(
            Cause.SIGNATURE, "the recipe has no signature; sign it with a key in trust.keys"
        )
    if len(signatures) > MAX_SIGNATURES or max(map(len, signatures)) > MAX_SIGNATURE_SIZE:
        raise UpdateError(
            Cause.SIGNATURE,
            f"the recipe may have at most {MAX_SIGNATURES} signatures, "
            f"of {MAX_SIGNATURE_SIZE} bytes each",
        )
    if question in _verdicts:
        objection = _verdicts.pop(question)
    else:
        objection = await _objection(data, signatures, keys, in_process)
    _verdicts[question] = objection
    if len(_verdicts) > _REMEMBERED:
        del _verdicts[next(iter(_verdicts))]
    if objection is not None:
        raise UpdateError(Cause.SIGNATURE, f"the recipe's signature is not valid: {objection}")


async def check_keys(trust: TrustConfig) -> None:
    """Raises ConfigError unless every configured key can be used."""
    if keys := await asyncio.to_thread(_read_keys, trust):
        await _ask(_ask_child, keys)


async def check_key_files(trust: TrustConfig) -> None:
    """The part of `check_keys` that needs no child process, and is quick enough for each start."""
    await asyncio.to_thread(_read_keys, trust)


def _read_keys(trust: TrustConfig) -> list[_Key]:
    keys: list[_Key] = []
    for file in trust.keys:
        text = read_text(file, "the trusted key")
        if "PRIVATE KEY-----" in text:
            raise ConfigError(
                f"the trusted key {file} holds a private key, which must not be on a device; "
                "use its public half (openssl pkey -in KEY -pubout)"
            )
        blocks = _pem_blocks(text, ("PUBLIC KEY", "RSA PUBLIC KEY", "CERTIFICATE"))
        if not blocks or len(blocks) != text.count("-----BEGIN "):
            raise ConfigError(
                f"the trusted key {file} must hold whole PEM public keys or certificates, "
                "and no other PEM blocks"
            )
        keys += (_Key(file, label == "CERTIFICATE", der) for label, der in blocks)
    return keys


def _pem_blocks(text: str, labels: tuple[str, ...]) -> list[tuple[str, bytes]]:
    blocks = []
    for label, body in _PEM.findall(text):
        if label in labels:
            with suppress(ValueError):
                blocks.append((label, binascii.a2b_base64(body)))
    return blocks


def _read_question(
    data: bytes, signatures: Sequence[bytes], trust: TrustConfig
) -> tuple[list[_Key], bytes]:
    """The keys as they are now, and a hash of all that the verdict depends on. Blocks."""
    keys = _read_keys(trust)
    groups = ([data], signatures, [bytes([key.is_certificate]) + key.der for key in keys])
    hashes = [[hashlib.sha256(item).hexdigest() for item in group] for group in groups]
    return keys, hashlib.sha256(repr(hashes).encode()).digest()


async def _objection(
    data: bytes, signatures: Sequence[bytes], keys: list[_Key], in_process: bool
) -> str | None:
    worker, cms = (_ask_here, _cms_here) if in_process else (_ask_child, _cms_child)
    envelopes = [signature for signature in signatures if _SIGNED_DATA_OID in signature[:20]]
    plain = [signature for signature in signatures if signature not in envelopes]
    if plain and (await _ask(worker, keys, data, plain))["valid"]:
        return None
    objection: str | None = _NO_KEY_MATCHES
    for envelope in envelopes:
        if (objection := await _cms_objection(data, envelope, keys, worker, cms)) is None:
            break
    return objection


async def _cms_objection(
    data: bytes, envelope: bytes, keys: list[_Key], worker: _Worker, signers_of: _Cms
) -> str | None:
    # Also where the library will do: a dry run must foretell what the daemon finds.
    if not await asyncio.to_thread(find_program, "openssl", "/"):
        raise ConfigError(
            "the recipe has a CMS signature, and checking it needs openssl; install it"
        )
    anchors = [key.der for key in keys if key.is_certificate]
    # First who signed these bytes, then whether that signer is trusted.
    if not (signers := await signers_of(data, envelope, anchors, False)):
        return "the CMS signature is damaged, lacks its certificate, or is for other content"
    standing = (await _ask(worker, keys, signers=signers))["signers"]
    if "trusted" in standing:
        return None
    if anchors and "eligible" not in standing:
        return "the CMS signer's certificate is not meant for signing code, or its key is weak"
    if anchors and await signers_of(data, envelope, anchors, True):
        return None
    return "the CMS signer is neither in trust.keys nor certified by a certificate there"


async def _cms_here(
    data: bytes, envelope: bytes, anchors: list[bytes], chained: bool
) -> list[bytes]:
    def signers() -> list[bytes]:
        from agent.backends.signature_library import signers_of

        return signers_of(data, envelope, anchors, chained=chained)

    try:
        return await asyncio.to_thread(signers)
    except (ImportError, OSError):  # no ctypes, or another OpenSSL
        return await _cms_child(data, envelope, anchors, chained)


async def _cms_child(
    data: bytes, envelope: bytes, anchors: list[bytes], chained: bool
) -> list[bytes]:
    pem = b"".join(map(_as_pem, anchors))
    async with _memory_files(data, envelope, pem, b"") as (content, signature, ca, signers):
        verify = ["openssl", "cms", "-verify", "-binary", "-inform", "DER", "-in", signature]
        verify += ["-content", content, "-out", os.devnull, "-no-CApath", "-no-CAstore"]
        verify += ["-certfile", ca, "-CAfile", ca] if anchors else ["-no-CAfile"]
        # A device's clock may say 1970, so dates are not checked. The worker judges the purpose.
        chain = ["-partial_chain", "-no_check_time", "-purpose", "any"]
        if (await _run([*verify, *(chain if chained else ["-noverify"]), "-signer", signers])).code:
            return []
        found = _pem_blocks(await asyncio.to_thread(Path(signers).read_text), ("CERTIFICATE",))
    return [der for _, der in found]


def _as_pem(der: bytes) -> bytes:
    lines = b"".join(binascii.b2a_base64(der[at : at + 48]) for at in range(0, len(der), 48))
    return b"-----BEGIN CERTIFICATE-----\n" + lines + b"-----END CERTIFICATE-----\n"


async def _ask(
    worker: _Worker,
    keys: list[_Key],
    data: bytes = b"",
    signatures: Sequence[bytes] = (),
    signers: Sequence[bytes] = (),
) -> dict[str, Any]:
    request = {
        "keys": [(key.is_certificate, key.der) for key in keys],
        "data": data,
        "signatures": list(signatures),
        "signers": list(signers),
    }
    answer = await worker(request)
    if "bad_key" in answer:
        raise ConfigError(f"the trusted key {keys[answer['bad_key']].file} {answer['reason']}")
    return answer


async def _ask_here(request: dict[str, Any]) -> dict[str, Any]:
    try:
        return await asyncio.to_thread(signature_worker.answer, request)
    except ImportError as error:
        raise TryLaterError(f"cannot check signatures: {error}") from None


async def _ask_child(request: dict[str, Any]) -> dict[str, Any]:
    request = request | {"path": await asyncio.to_thread(_import_path)}
    python = [sys.executable, "-ISB" if sys.dont_write_bytecode else "-IS"]
    async with _memory_files(marshal.dumps(request)) as (request_file,):
        completed = await _run([*python, signature_worker.__file__, request_file])
    if completed.code != 0:
        raise TryLaterError(f"cannot check signatures: {completed.tail}")
    answer: dict[str, Any] = marshal.loads(completed.stdout)
    return answer


def _import_path() -> list[str]:
    """Ours, but with the working directory (from `python -m`) unable to shadow a library."""
    folders = [str(folder) for folder in sys.path if os.path.isabs(folder)]
    here = os.path.realpath("/proc/self/cwd")
    return sorted(folders, key=lambda folder: folder == here)


async def _run(argv: list[str]) -> Completed:
    """A child that could not do its work says nothing about the signature."""
    try:
        completed = await run(argv, timeout=_TIMEOUT, cwd="/", capture=True)
        return completed.check() if completed.code < 0 else completed
    except StepError as error:
        raise TryLaterError(f"cannot check signatures: {error}") from None


@asynccontextmanager
async def _memory_files(*contents: bytes) -> AsyncIterator[list[str]]:
    """Paths that a child can open for as long as the context lasts."""
    files = await asyncio.to_thread(lambda: [_memory_file(content) for content in contents])
    try:
        yield [path for _, path in files]
    finally:
        for file, _ in files:
            file.close()


def _memory_file(content: bytes) -> tuple[BinaryIO, str]:
    file = os.fdopen(os.memfd_create("signature"), "wb")
    file.write(content)
    file.flush()
    return file, f"/proc/{os.readlink('/proc/self')}/fd/{file.fileno()}"
