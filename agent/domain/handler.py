"""What the transaction needs from a handler.

A step fails by raising StepError or OSError. Any step may be repeated after a crash, in a new
process, so a handler keeps what it must remember in `work_dir`, and syncs what it wrote before
it returns. Checks, commits and rollbacks are tried again for a while, except after a DefiniteError.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Literal, Protocol, runtime_checkable

from agent.domain.recipe import Artifact, Digest, Image
from agent.domain.stream import Stream
from agent.domain.system import Module


class Effect(Enum):
    DONE = auto()
    REBOOT = auto()  # takes effect only after the gateway has rebooted


@dataclass(frozen=True)
class Request:
    """What is about to be asked of a handler. Nothing is downloaded yet."""

    image: Image
    previous_artifacts: tuple[Artifact, ...]  # the installed version's, if they are still held
    state_dir: Path
    may_move_files: bool  # as in Job
    # Of the files that the module runs, as far as known. None: the software that it came with.
    running: tuple[Digest, ...] | None = None


@dataclass(frozen=True)
class Traits:
    """What the plan must know about a handler's work."""

    switches_root: bool = False  # an A/B slot: its `commit` is the update's commit point
    on_root: bool = False  # the module lives on the root file system
    may_reboot: bool = False
    irreversible: bool = False
    revocable_commit: bool = False  # can roll back after `commit`, which so goes first
    commit_reinstates: bool = False  # `commit` brings a module forward that has gone back
    checks_signature: bool = False
    keeps_artifact: bool = False  # wants these files as `previous_files` in the next update
    shares_files: bool = False  # hands `files` to programs that might alter them, in any step
    reads_cache: bool = False  # takes `files` where they lie in the cache, under other names
    target: str | None = None  # the path that it replaces; no two modules may share one
    space: tuple[tuple[str, int], ...] = ()  # bytes needed at each path, besides the download
    group: str | None = None  # modules of one group see each other's jobs
    streams: bool = False  # a slot that takes `Job.stream` in place of its file
    checks_stream: bool = False  # its tool verifies each byte of that before it uses it
    why_stored: str = ""  # why it does not stream, although the module asks for that


@dataclass(frozen=True)
class Job:
    """One module's part in an update."""

    module: Module  # as it was before the update
    image: Image
    work_dir: Path  # private; outlives reboots until the update ends
    # The image's verified files, under their own names in one folder. They are there in `backup`
    # and `install`, and in later steps for a handler that `shares_files`.
    files: tuple[Path, ...]
    previous_files: tuple[Path, ...]
    may_move_files: bool  # no other module needs them
    step: str  # marks child processes, so that they can be found after a crash
    failed: bool  # the update is rolling back
    stopping: asyncio.Event  # the agent was asked to stop, and waits for this step
    boot_id: str = ""  # of the boot in which the step runs
    note: Callable[[str], None] = lambda _: None  # adds a sentence to the update's final report
    # The jobs of its group on this side of a slot's reboot, itself included, in their order. All
    # their backups come before the first install, and their `files` are there when its own are.
    group: tuple["Job", ...] = ()
    stream: Stream | None = None  # in `backup` and `install`, for a handler that `streams`
    # For such a handler: `install` and `resume` leave the old slot next. A later `resume` arms.
    arms_later: bool = False


class Handler(Protocol):
    dpkg_order: bool  # of the versions that `probe` gives

    async def probe(self) -> str | None:
        """The version that the module runs, if the handler can tell."""

    async def lacks(self, image: Image) -> bool:
        """Whether the module provably does not hold an image that its version says it has.

        Asked once for an offer, never in an idle poll, so it may read large files.
        """

    async def target(self) -> Path | None:
        """The file or folder that it writes, whose partition must be mounted."""

    async def check(self) -> None:
        """Changes nothing. Raises StepError if a tool is missing or the target is unusable."""

    async def prepare(self, request: Request) -> Traits:
        """Follows `check`, and changes nothing. Raises StepError if the image does not suit."""

    async def backup(self, job: Job) -> None:
        """Keep what `rollback` needs. Changes nothing on the module; starts in an empty folder."""

    async def install(self, job: Job) -> Effect: ...

    async def resume(self, job: Job) -> Effect | None:
        """After a crash in `install`: its effect, if it has provably run to its end.

        On None the step is undone with `rollback`, and tried again.
        """

    async def verify(self, job: Job) -> None:
        """Prove that the new software is in place."""

    async def commit(self, job: Job) -> None: ...

    async def rollback(self, job: Job) -> Effect:
        """Go to the previous version, even if `install` changed nothing or only half."""

    async def verify_rollback(self, job: Job) -> None: ...

    async def cleanup(self, job: Job) -> None:
        """Drop backups outside `work_dir`. May follow an unfinished `backup`."""

    def has_work_in(self, step: Literal["commit", "cleanup"]) -> bool:
        """If not, the step may be left out, and so may its entry in the journal."""

    async def runs_new_slot(self, job: Job) -> bool:
        """Asked only of a handler that `switches_root`, and only after its `backup`."""


PathOf = Callable[[Artifact], Awaitable[Path]]


@runtime_checkable
class Pulling(Protocol):
    """A handler whose image may name more to download, such as container images by digest."""

    async def pull(self, image: Image, path_of: PathOf) -> None:
        """Follows the download, and touches no module. Raises TryLaterError in an outage.

        A StepError is passed over: `backup` needs the same things, and so fails the update.
        """


HandlerFactory = Callable[[Module], Handler]
