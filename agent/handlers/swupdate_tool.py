"""Hands a .swu file to SWUpdate: to a process of its own, or to the daemon that is running."""

import asyncio
import hashlib
import os
import re
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from agent.config.values import Command, LocalPath, Section
from agent.domain.errors import StepError
from agent.domain.handler import Job
from agent.domain.text import printable
from agent.host.process import STEP_VARIABLE, Completed, run

_REFUSED = b"swupdate_async_start returns"
# A daemon can accept a request while it ends the one before, and then closes the wrong connection.
_HUNG_UP = b"swupdate_image_write failed"
_TRIES_WHILE_REFUSED = 10
_PAUSE = 0.5
# If an image fits into the socket's buffer, the client may ask for the result before the daemon
# has begun, and is then told that of the install before. `-i` then exits with 1 and no error.
_SMALL_IMAGE = 4 * 1024 * 1024
_TRIES_WITHOUT_RESULT = 5
_ERROR = re.compile(r"\] ERROR (?:\S+ : \S+ : \d+ )?: (.+)")


def _selection(value: str) -> str:
    if not re.fullmatch(r"[\w.+-]+,[\w.+-]+", value):
        raise ValueError('must name a section of sw-description, such as "stable,copy1"')
    return value


Selection = Annotated[str, AfterValidator(_selection)]


class ToolOptions(Section):
    program: Command = ()
    daemon_socket: LocalPath | None = None
    key: LocalPath | None = None
    hardware: str | None = None
    config: LocalPath | None = None


class Swupdate:
    def __init__(self, options: ToolOptions) -> None:
        self._options = options
        self.program = options.program or (
            "swupdate-client" if options.daemon_socket else "swupdate",
        )

    def check(self) -> None:
        """Blocks."""
        options = self._options
        for name, path in (("key", options.key), ("config", options.config)):
            if path and not path.is_file():
                raise StepError(f"the {name} file {path} is missing")
        if options.daemon_socket and not _accepts(options.daemon_socket):
            raise StepError(f"no SWUpdate daemon listens at {options.daemon_socket}; start it")

    async def install(self, job: Job, image: Path, selection: str | None) -> None:
        options, arguments = self._options, ["-e", selection] if selection else []
        if options.daemon_socket:
            for _ in range(_TRIES_WITHOUT_RESULT):
                done = await self._send(job, image, arguments, options.daemon_socket.parent)
                if _HUNG_UP not in done.stdout or b"ERROR" in done.stdout:
                    break
        else:
            given = {"-f": options.config, "-k": options.key, "-H": options.hardware}
            arguments += [str(word) for pair in given.items() if pair[1] for word in pair]
            for _ in range(_TRIES_WITHOUT_RESULT if await _is_small(image) else 1):
                done = await self._run_alone(job, [*arguments, "-i", str(image)])
                if done.code != 1 or b"ERROR" in done.stdout:
                    break
        if done.code != 0:
            log = done.stdout.decode(errors="replace")
            if causes := list(dict.fromkeys(cause.strip() for cause in _ERROR.findall(log))):
                raise StepError(f"swupdate: {printable('; '.join(causes), 300)}")
            ending = printable(" ".join(log.split())[-300:], 300)
            raise StepError(f"swupdate failed with code {done.code}: {ending or done.tail}")

    async def settle(self, job: Job) -> None:
        """Clear up after a killed install. A daemon carries on without its client: wait for it."""
        if (path := self._options.daemon_socket) is None:
            await asyncio.to_thread(_clear_private_folders, job)
            return
        deadline = time.monotonic() + job.module.settings.timeout
        # The client has no query for this, but a busy daemon refuses even an empty dry run.
        while await asyncio.to_thread(_accepts, path):
            answer = await self._run(job, ["-q", "-d", "/dev/null"], path.parent)
            # Also once it is free: it is then busy with that dry run, for a moment.
            await asyncio.sleep(_PAUSE)
            if _REFUSED not in answer.stdout:
                return
            if time.monotonic() >= deadline:
                raise StepError("the SWUpdate daemon is still busy with an install")

    async def _send(self, job: Job, image: Path, arguments: list[str], sockets: Path) -> Completed:
        if await _is_small(image):
            # Its empty dry run fails, so that an outdated result cannot be a success.
            await self.settle(job)
        # A daemon that is still clearing up refuses, and then nothing has begun.
        for _ in range(_TRIES_WHILE_REFUSED):
            done = await self._run(job, [*arguments, str(image)], sockets)
            if _REFUSED not in done.stdout:
                break
            await asyncio.sleep(_PAUSE)
        return done

    async def _run_alone(self, job: Job, arguments: list[str]) -> Completed:
        # `-i` takes over the sockets in its TMPDIR, which would cut off a daemon. The folder is
        # not in `work_dir`, since a socket's path must be short.
        private = await asyncio.to_thread(tempfile.mkdtemp, prefix=_prefix(job))
        try:
            return await self._run(job, arguments, Path(private))
        finally:
            await asyncio.to_thread(_clear_private_folders, job)

    async def _run(self, job: Job, arguments: list[str], sockets: Path) -> Completed:
        settings = job.module.settings
        # The first error names the cause, and many follow it: all output is needed, in order.
        return await run(
            ["/bin/sh", "-c", 'exec "$@" 2>&1', "swupdate", *self.program, *arguments],
            timeout=settings.timeout,
            cwd=settings.folder,
            # Newer versions prefer RUNTIME_DIRECTORY, which systemd has set for the agent.
            env={
                "TMPDIR": str(sockets),
                "RUNTIME_DIRECTORY": str(sockets),
                STEP_VARIABLE: job.step,
            },
            capture=True,
        )


async def _is_small(image: Path) -> bool:
    return (await asyncio.to_thread(image.stat)).st_size < _SMALL_IMAGE


def _accepts(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(5)
        try:
            probe.connect(str(path))
        except (BlockingIOError, TimeoutError):  # its queue is full
            return True
        except OSError:
            return False
        return True


def _prefix(job: Job) -> str:
    return f"soup-swu-{hashlib.sha256(bytes(job.work_dir)).hexdigest()[:12]}-"


def _clear_private_folders(job: Job) -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_prefix(job)}*"):
        if folder.lstat().st_uid != os.geteuid():
            continue
        # Never a whole tree: a killed swupdate leaves its target mounted in here.
        for path in (*folder.glob("scripts/*"), *folder.iterdir(), folder):
            with suppress(OSError):
                path.rmdir() if path.is_dir() else path.unlink()
