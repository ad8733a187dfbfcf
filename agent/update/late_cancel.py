"""A server's cancellation that arrives while modules are being changed."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from agent.domain.backend import Backend, Canceling
from agent.domain.errors import AgentError
from agent.domain.transaction import may_cancel
from agent.domain.update import Update
from agent.host.logs import log
from agent.update.parts import Parts


@asynccontextmanager
async def heeding_cancel(parts: Parts, backend: Backend, update: Update) -> AsyncIterator[None]:
    """Meanwhile, treat it as the operator's. The transaction never waits for the server."""

    async def watch(server: Canceling) -> None:
        while True:
            await asyncio.sleep(backend.poll_interval or parts.poll_interval)
            with suppress(AgentError):
                if await server.is_canceled(update.offer):
                    if may_cancel(update):
                        log.info("the server has canceled the update")
                        await parts.recorder.save(update, cancel=True)
                        parts.interrupts.nudged.set()
                    return

    tasks = [asyncio.create_task(watch(backend))] if isinstance(backend, Canceling) else []
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
