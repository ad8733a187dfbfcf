"""The logger. Take it from here, so that structlog is imported the lean way."""

import sys

# structlog imports rich, if installed, for tracebacks that we do not use: 0.1 s and 5 MB.
_hide_rich = "rich" not in sys.modules
if _hide_rich:
    sys.modules["rich"] = None  # type: ignore[assignment]
try:
    import structlog
finally:
    if _hide_rich:
        del sys.modules["rich"]

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()
