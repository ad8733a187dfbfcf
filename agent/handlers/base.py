"""What handlers have in common. The contract is in agent.domain.handler."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Generic, Literal, TypeVar

from agent.config.values import Section
from agent.domain.errors import StepError
from agent.domain.handler import Effect, Job, Request, Traits
from agent.domain.recipe import Artifact, Image
from agent.domain.system import UNKNOWN_VERSION, Module
from agent.host.files import hash_of
from agent.host.process import find_program

Options = TypeVar("Options", bound=Section)


class BaseHandler(ABC, Generic[Options]):
    """Steps that a handler has no use for do nothing."""

    options_model: type[Options]  # the keys that it adds to a `[[modules]]` table
    dpkg_order = False

    def __init__(self, module: Module) -> None:
        self.module = module
        self.options = self.options_model.model_validate(module.settings.options)

    async def probe(self) -> str | None:
        return None

    async def target(self) -> Path | None:
        return None

    async def lacks(self, image: Image) -> bool:
        return False

    @abstractmethod
    async def check(self) -> None: ...

    @abstractmethod
    async def prepare(self, request: Request) -> Traits: ...

    @abstractmethod
    async def backup(self, job: Job) -> None: ...

    @abstractmethod
    async def install(self, job: Job) -> Effect: ...

    async def resume(self, job: Job) -> Effect | None:
        return None

    async def verify(self, job: Job) -> None:
        return None

    async def commit(self, job: Job) -> None:
        return None

    @abstractmethod
    async def rollback(self, job: Job) -> Effect: ...

    async def verify_rollback(self, job: Job) -> None:
        return None

    async def cleanup(self, job: Job) -> None:
        return None

    def has_work_in(self, step: Literal["commit", "cleanup"]) -> bool:
        return getattr(type(self), step) is not getattr(BaseHandler, step)

    async def runs_new_slot(self, job: Job) -> bool:
        return False

    async def require_programs(self, *commands: Sequence[str]) -> None:
        """Raises StepError unless each command's program exists, as far as can be told yet."""
        for program in {command[0] for command in commands if command and "{" not in command[0]}:
            if not await asyncio.to_thread(find_program, program, self.module.settings.folder):
                raise StepError(f"{program} is missing or not executable; install it")

    def only_file(self, request: Request) -> Artifact:
        artifacts = request.image.artifacts
        if len(artifacts) != 1:
            handler = self.module.settings.handler
            raise StepError(f"the {handler} handler takes one file, and got {len(artifacts)}")
        return artifacts[0]


async def is_way_back(initial: Path | None, request: Request) -> bool:
    """Once the agent has installed the module, only the very file that it installed will do."""
    if initial is None or not await asyncio.to_thread(initial.is_file):
        return False
    if request.running is None:
        return True
    if len(request.running) != 1:
        return False
    (digest,) = request.running
    return await asyncio.to_thread(hash_of, initial, digest.algorithm) == digest.hex


def note_doubtful_way_back(job: Job, initial: Path | None) -> None:
    """After a lost database, nothing says whether the module still ran what it came with."""
    if initial and not job.previous_files and job.module.version == UNKNOWN_VERSION:
        job.note(f"{job.module.id} gets its initial_artifact, which may not be what it ran before")
