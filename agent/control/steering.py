"""What an operator can ask for. Each answer is a sentence; a refusal is an AgentError."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from agent.domain.decide import cancel_as_asked
from agent.domain.errors import AgentError
from agent.domain.memory import Memory
from agent.domain.text import describe_release, printable
from agent.domain.transaction import may_cancel
from agent.domain.update import TRANSITIONS, UNTOUCHED, Phase, Update
from agent.store.journal import Journal
from agent.store.outbox import Outbox
from agent.store.reading import SERVER_CHANNEL
from agent.update.interrupts import Interrupts
from agent.update.recorder import Recorder

_SHORTEST_FINGERPRINT = 8


@dataclass
class Steering:
    """Safe to call while a round runs. Every decision is durable before it is answered.

    Where a method takes `recipe`, an id or the start of a fingerprint, it acts on no other.
    """

    recorder: Recorder
    journal: Journal
    outbox: Outbox
    interrupts: Interrupts

    async def approve(self, recipe: str | None = None) -> str:
        """Also ahead of the step that needs it. The consent ends with the open update."""
        update = await self._open_update(recipe, "no update waits for consent")
        if update.progress.cancel or update.phase is Phase.ROLLING_BACK:
            raise AgentError(f"too late to approve: {_title(update)} is being given up")
        if update.phase not in UNTOUCHED:
            return f"{_title(update)} is already being installed"
        if update.phase is Phase.AWAITING_CONSENT:
            update.amend(phase=Phase.WAITING, waiting_for="approved; the next check goes on")
        await self.recorder.save(update, approved=True)
        return self._nudge(f"approved {_title(update)}")

    async def reject(self, recipe: str | None = None) -> str:
        update = await self._open_update(recipe, "no update waits for consent")
        if update.phase not in UNTOUCHED:
            raise AgentError("too late to reject: installing has begun; see `soup-agent cancel`")
        notes = ("the operator refused consent",)
        await self.recorder.save(update, cancel=True, notes=notes)
        return self._nudge(f"rejected {_title(update)}")

    async def cancel(self, recipe: str | None = None) -> str:
        update = await self._open_update(recipe, "no update is open")
        if update.phase is Phase.ROLLING_BACK:
            return "the update is already rolling back"
        if not may_cancel(update):
            raise AgentError("too late to cancel: the update can no longer be rolled back")
        await self.recorder.save(update, cancel=True)
        return self._nudge(f"canceling {_title(update)}")

    async def retry(self) -> str:
        memory = await self.journal.remember(Memory.with_retry)
        await self.outbox.unpark()
        first = "what is left to restore, and then " if memory.repairs else ""
        return self._nudge(f"the next check tries {first}the server's offer again")

    async def pause(self) -> str:
        await self.journal.remember(lambda memory: replace(memory, paused=True))
        return self._nudge("paused: nothing more is downloaded, and no installation begins")

    async def resume(self) -> str:
        await self.journal.remember(lambda memory: replace(memory, paused=False))
        return self._nudge("resumed")

    async def forget_reports(self, update_ids: Sequence[str]) -> int:
        """Drop these updates' final reports from the outbox, and count them."""
        return await self.outbox.remove_final(SERVER_CHANNEL, update_ids)

    async def settle(self) -> None:
        """Where no round runs or follows: end a canceled update that has touched nothing."""
        if (update := await self.recorder.untouched()) and update.progress.cancel:
            await self.recorder.end(update, cancel_as_asked(update))

    async def _open_update(self, recipe: str | None, refusal: str) -> Update:
        update = await self.recorder.current()
        # One that has reached its final phase is only still being written down.
        if update is None or update.phase not in TRANSITIONS:
            raise AgentError(refusal)
        actual = update.plan.recipe
        if recipe is not None and recipe != actual.id:
            long_enough = len(recipe) >= _SHORTEST_FINGERPRINT
            if not (long_enough and actual.fingerprint.startswith(recipe.lower())):
                raise AgentError(
                    f'the open update is {_title(update)} ({actual.id}), not "'
                    f'{printable(recipe, 80)}"; see `soup-agent status`'
                )
        return update

    def _nudge(self, answer: str) -> str:
        self.interrupts.nudged.set()
        self.recorder.activity.changed()
        return answer


def _title(update: Update) -> str:
    return describe_release(update.plan.recipe.name, update.plan.recipe.version)
