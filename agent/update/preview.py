"""What each recipe on the server would do to this system. Changes nothing, here or there."""

from typing import Any

from agent.domain.backend import Backend, Candidate
from agent.domain.errors import UpdateError
from agent.domain.outcome import describe_plan
from agent.domain.system import System
from agent.store.journal import Known
from agent.update.planner import Planner


async def preview(
    backend: Backend, planner: Planner, system: System, known: Known
) -> list[dict[str, Any]]:
    """The latest recipe first."""
    return [await _judge(c, planner, system, known) for c in await backend.survey()]


async def _judge(
    candidate: Candidate, planner: Planner, system: System, known: Known
) -> dict[str, Any]:
    recipe, plan, reason = candidate.recipe, None, candidate.objection
    if recipe:
        try:
            plan = await planner.plan(recipe, system, known)
        except UpdateError as error:
            reason = str(error)
        else:
            verdict = known.memory.verdict
            reason = "fits" if plan.changes else "fits; every module is already at its version"
            if known.memory.blocked:
                reason += f"; but installs are blocked: {known.memory.blocked}"
            elif verdict and verdict.forbids(recipe.fingerprint):
                reason += "; but it failed here, and needs a new action or `soup-agent retry`"
    return {
        "id": candidate.id,
        "name": candidate.name,
        "fits": plan is not None,
        "reason": reason,
        "plan": describe_plan(plan) if plan else None,
    }
