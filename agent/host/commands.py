"""A module's configured commands, with their placeholders filled in."""

import asyncio
import os
import re
from collections.abc import Mapping, Sequence

from agent.domain.handler import Job
from agent.domain.system import Module
from agent.host.process import STEP_VARIABLE, Completed, run

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def fill(word: str, values: Mapping[str, str]) -> str:
    """In one pass, so that a value which holds braces stays text."""
    return _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), word)


async def run_probe(module: Module, command: Sequence[str]) -> bytes:
    """What a command that asks about a module prints. Raises StepError."""
    values = {"id": module.id} if module.id else {}
    completed = await run(
        [fill(word, values) for word in command],
        timeout=min(module.settings.probe_timeout, module.settings.timeout),
        cwd=module.settings.folder,
        env={**_environment(values), "SOUP_TYPE": module.type},
        capture=True,
    )
    return completed.check().stdout


async def run_step(job: Job, command: Sequence[str], timeout: float | None = None) -> Completed:
    """Run a configured command as part of a step, whatever its exit code."""
    module = job.module
    values = {
        "id": module.id,
        "version": job.image.version,
        "previous_version": module.version,
        "artifact": str(job.files[0]) if job.files else "",
        "artifact_dir": str(job.files[0].parent) if job.files else "",
        "previous_artifact": str(job.previous_files[0]) if job.previous_files else "",
        "previous_artifact_dir": str(job.previous_files[0].parent) if job.previous_files else "",
        "work_dir": str(job.work_dir),
    }
    return await run(
        [fill(word, values) for word in command],
        timeout=timeout or module.settings.timeout,
        cwd=module.settings.folder,
        env={**_environment(values), "SOUP_TYPE": module.type, STEP_VARIABLE: job.step},
    )


async def sync_everything() -> None:
    """Make durable what a program wrote; there is no telling where it did."""
    await asyncio.to_thread(os.sync)


def _environment(values: Mapping[str, str]) -> dict[str, str]:
    return {f"SOUP_{name.upper()}": value for name, value in values.items()}
