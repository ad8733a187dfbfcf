"""Hides secrets in commands and in what they print: known ones, and what looks like one."""

import asyncio
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

MASK = "***"
_SHORTEST = 4  # hiding every "1" would show it all the more
_MAX_FILE = 64 * 1024
_NAME = r"(?:pass(?:word|wd|phrase)|secret|token|(?:api|access|private)[_-]?key|pin-value)"
_VALUE = r"""("[^"\n]*"|'[^'\n]*'|[^\s"';&]+)"""
# The last group of each is the secret.
_LOOKS = (
    rf"{_NAME}(?:[_-]key)?=" + _VALUE,
    rf"""{_NAME}["']: ?""" + _VALUE,
    rf"{_NAME}: (\S+)(?=\r?$)",
    rf"(?<!\S)--?[\w-]{{0,30}}{_NAME} (?!-)" + _VALUE,
    r"(?<!\S)(?:-u|--user|--proxy-user)[ =]['\"]?[^\s:]{1,100}:(?![0-9]+\b)([^\s'\"]+)",
    r"""(?:authorization|cookie): (?:(?:basic|bearer|\w{1,9}token) )?([^\n"']+)""",
    r"\bbearer ([\w.~+/=-]{8,})",
    r"://[^\s/:@]{0,100}:([^\s/]+)@",
    r"[?&][\w-]{0,20}(?:sig|signature|credential)=([^\s&\"']+)",
    r"PRIVATE KEY-----\s((?:[\w+/=]+\s+)*[\w+/=]+)",
    r"^((?:[\w+/=]{1,80}\r?\n){1,128})(?=-----END [A-Z ]*PRIVATE KEY)",
)


# It follows the task, as a transcript's listener does, so no handler has to pass it on.
_secret_files: ContextVar[Sequence[Path]] = ContextVar("secret_files", default=())


@contextmanager
def hiding(files: Sequence[Path]) -> Iterator[None]:
    """Keeps what these files hold out of the errors of this task's commands."""
    token = _secret_files.set(files)
    try:
        yield
    finally:
        _secret_files.reset(token)


async def hidden_secrets() -> set[str]:
    """Read anew each time, since a token may be replaced at any time."""
    return await asyncio.to_thread(gather_secrets, _secret_files.get())


def mask(text: str, known: Collection[str] = ()) -> str:
    for secret in sorted(known, key=len, reverse=True):
        text = text.replace(secret, MASK)
    for look in _LOOKS if text else ():
        text = re.sub(look, _hide, text, flags=re.I | re.M)
    return text


def _hide(match: re.Match[str]) -> str:
    start, end = (at - match.start() for at in match.span(1))
    return match[0][:start] + MASK + match[0][end:]


def secrets_in(words: Sequence[str]) -> set[str]:
    """What a command is given as a secret, and may print again without a label."""
    text = " ".join(words)
    found = (m[1].strip("\"'") for look in _LOOKS for m in re.finditer(look, text, re.I | re.M))
    return _long_enough(secret for secret in found if not secret.startswith("$"))


def gather_secrets(files: Iterable[Path]) -> set[str]:
    """The lines of these files, and the secrets in the agent's environment. Blocks."""
    found = secrets_in([f"{name}={value}" for name, value in os.environ.items()])
    for path in files:
        with suppress(OSError):
            if path.is_file() and path.stat().st_size <= _MAX_FILE:
                lines = path.read_text("utf-8-sig", errors="replace").splitlines()
                # Of a header, the value; and of that, what follows a word such as "Bearer".
                values = [line.split(": ", 1)[-1].strip() for line in lines]
                found |= _long_enough([*values, *(v.split(" ", 1)[-1] for v in values)])
    return found


def _long_enough(secrets: Iterable[str]) -> set[str]:
    return {secret for secret in secrets if len(secret) >= _SHORTEST}
