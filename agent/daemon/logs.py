"""Where log lines go and how they look. Every value is made safe for a terminal first."""

from agent.host.logs import log  # noqa: F401, I001 (before structlog)

import logging
import sys
import time
from typing import Any

import structlog
from structlog.typing import EventDict

from agent.domain.text import printable

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("auto", "console", "json")
_COLOURS = {"debug": "2", "warning": "33", "error": "31"}


def configure_logging(level: str = "info", style: str = "auto") -> None:
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
        _plain_values,
    ]
    if style == "json":
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    else:
        processors.append(_console_line)
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _StandardError(),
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
    level, message, trace = event.pop("level"), event.pop("event"), event.pop("exception", None)
    if event.get("phase", "").replace("_", " ") == message:
        del event["phase"]
    label = f"{level:<7}"
    if sys.stderr.isatty() and level in _COLOURS:
        label = f"\x1b[{_COLOURS[level]}m{label}\x1b[0m"
    fields = "".join(f'  {k}="{v}"' if " " in str(v) else f"  {k}={v}" for k, v in event.items())
    return f"{time.strftime('%H:%M:%S')} {label} {message}{fields}" + (
        f"\n{trace}" if trace else ""
    )


class _StandardError:
    """Looks the stream up for each line, since progress bars replace it while they are shown."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a closed pipe or a full disk must not end an update

    debug = info = warning = error = exception = msg
