"""Runs the control API beside the daemon. Nothing that goes wrong here stops updates."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from aiohttp import web

from agent.daemon.control.access import apply_group, open_socket
from agent.daemon.control.changes import following
from agent.daemon.control.clock import notice_clock_jumps
from agent.daemon.control.controlled import Controlled
from agent.daemon.control.events import Events
from agent.daemon.control.jobs import Jobs
from agent.daemon.control.metrics import keep_metrics_file
from agent.daemon.control.routes import Routes
from agent.host.logs import log

# For the last answers to reach their clients.
_FAREWELL = 0.5
_LONGEST_URL = 64 * 1024  # the longest filter, percent-encoded, fits


@asynccontextmanager
async def serve_control(daemon: Controlled) -> AsyncIterator[None]:
    """Enter it once `daemon.agent` exists, and leave it while the state folder is still locked."""
    config = daemon.agent.config
    async with AsyncExitStack() as stack:
        if listener := await asyncio.to_thread(open_socket, config.socket_path):
            stack.enter_context(listener)
            await asyncio.to_thread(apply_group, config)
            await stack.enter_async_context(_answering(daemon, listener))
            stack.push_async_callback(asyncio.to_thread, _unlink, config.socket_path)
            await stack.enter_async_context(_beside(_follow_group(daemon, config.socket_group)))
        await stack.enter_async_context(_beside(keep_metrics_file(daemon)))
        await stack.enter_async_context(_beside(notice_clock_jumps(daemon)))
        yield


@asynccontextmanager
async def _answering(daemon: Controlled, listener: socket.socket) -> AsyncIterator[None]:
    jobs, events = Jobs(daemon), Events(daemon)
    logger = logging.Logger(__name__, logging.WARNING)
    logger.addHandler(_OneLine())
    runner = web.AppRunner(
        Routes(daemon, jobs, events).application(),
        access_log=None,
        logger=logger,
        max_line_size=_LONGEST_URL,
        handler_cancellation=True,
        shutdown_timeout=_FAREWELL,
    )
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        events.close()
        await runner.cleanup()
        await jobs.finish()


async def _follow_group(daemon: Controlled, group: str | None) -> None:
    """A reload may name another group."""
    with following(daemon.activity) as changes:
        while True:
            if (config := daemon.agent.config).socket_group != group:
                group = config.socket_group
                await asyncio.to_thread(apply_group, config)
            await changes.next(pause=1)


@asynccontextmanager
async def _beside(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


def _unlink(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class _OneLine(logging.Handler):
    """aiohttp would print a traceback for each malformed request."""

    def emit(self, record: logging.LogRecord) -> None:
        reason = repr(record.exc_info[1]) if record.exc_info else record.getMessage()
        log.warning("a control request failed", reason=reason)
