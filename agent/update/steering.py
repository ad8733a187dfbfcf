"""What an operator can ask for. Each answer is a sentence; a refusal is an AgentError."""

from dataclasses import replace

from agent.domain.errors import AgentError
from agent.domain.memory import Memory
from agent.domain.transaction import may_cancel
from agent.domain.update import Phase
from agent.store.outbox import Outbox
from agent.update.parts import Parts


class Steering:
    """Safe to call while a round runs. Every decision is durable before it is answered."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    async def cancel(self) -> str:
        update = await self._parts.recorder.current()
        if update is None:
            raise AgentError("no update is open")
        if update.phase is Phase.ROLLING_BACK:
            return "the update is already rolling back"
        if not may_cancel(update):
            raise AgentError("too late to cancel: the update can no longer be rolled back")
        await self._parts.recorder.save(update, cancel=True)
        return self._nudge(f"canceling {update.plan.recipe.name}")

    async def retry(self) -> str:
        await self._parts.journal.remember(Memory.with_retry)
        await Outbox(self._parts.database).unpark()
        return self._nudge("the next check tries the server's offer again")

    async def pause(self) -> str:
        await self._parts.journal.remember(lambda memory: replace(memory, paused=True))
        return self._nudge("paused: nothing more is downloaded, and no installation begins")

    async def resume(self) -> str:
        await self._parts.journal.remember(lambda memory: replace(memory, paused=False))
        return self._nudge("resumed")

    def _nudge(self, answer: str) -> str:
        self._parts.interrupts.nudged.set()
        self._parts.activity.changed()
        return answer
