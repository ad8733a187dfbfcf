"""Where log lines go and how they look. Every value is made safe for a terminal first."""

from agent.host.logs import log  # noqa: F401, I001 (before structlog)

import logging
import os
import re
import sys
import time
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict

from agent.domain.text import printable

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("auto", "console", "json")
_COLOURS = {"debug": "2", "warning": "33", "error": "31"}
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}


def configure_logging(level: str = "info", style: str = "auto") -> None:
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
        _plain_values,
    ]
    output: object = _StandardError()
    if style == "json":
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    elif style == "auto" and _stderr_is_journal():
        processors.append(_journal_fields)
        output = _Journal()
    else:
        processors.append(_console_line)
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: output,
    )


def _plain_values(_logger: object, _method: str, event: EventDict) -> EventDict:
    return {
        key: value
        if key == "exception" or isinstance(value, int | float)
        else printable(str(value))
        for key, value in event.items()
        if value is not None
    }


def _console_line(_logger: object, _method: str, event: EventDict) -> str:
    level = event.pop("level")
    label = f"{level:<7}"
    if sys.stderr.isatty() and level in _COLOURS:
        label = f"\x1b[{_COLOURS[level]}m{label}\x1b[0m"
    return f"{time.strftime('%H:%M:%S')} {label} {_sentence(event)}"


def _journal_fields(_logger: object, _method: str, event: EventDict) -> dict[str, str]:
    level = event.pop("level")
    fields = {f"SOUP_{re.sub('[^A-Z0-9]', '_', k.upper())}": str(v) for k, v in event.items()}
    return fields | {
        "MESSAGE": _sentence(event),
        "PRIORITY": str(_PRIORITIES.get(level, 2)),
        "SYSLOG_IDENTIFIER": "soup-agent",
    }


def _sentence(event: EventDict) -> str:
    message, trace = event.pop("event"), event.pop("exception", None)
    if event.get("phase", "").replace("_", " ") == message:
        del event["phase"]
    fields = "".join(f'  {k}="{v}"' if " " in str(v) else f"  {k}={v}" for k, v in event.items())
    return f"{message}{fields}" + (f"\n{trace}" if trace else "")


def _stderr_is_journal() -> bool:
    """The variable alone may be inherited, by a terminal or a redirected child of some unit."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _StandardError:
    """Looks the stream up for each line, since progress bars replace it while they are shown."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a closed pipe or a full disk must not end an update

    debug = info = warning = error = exception = msg


class _Journal:
    """Entries with fields; without systemd-python, lines that carry their priority."""

    def __init__(self) -> None:
        try:
            from systemd.journal import sendv
        except ImportError:
            sendv = None
        self._send = sendv

    def msg(self, **fields: str) -> None:
        if self._send:
            with suppress(OSError):
                self._send(*(f"{name}={value}" for name, value in fields.items()))
                return
        for line in fields["MESSAGE"].splitlines():
            _StandardError().msg(f"<{fields['PRIORITY']}>{line}")

    debug = info = warning = error = exception = msg
