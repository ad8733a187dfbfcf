"""Child processes: bounded in time and output, and never left behind by an interrupted step."""

import asyncio
import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from agent.domain.errors import StepError
from agent.domain.text import printable
from agent.host import lean
from agent.host.masking import hidden_secrets, mask, secrets_in
from agent.host.transcript import Ends, current_listener, ends_of_file

MAX_OUTPUT = 4 * 1024 * 1024
STEP_VARIABLE = "SOUP_STEP"
_TAIL = 4096
_GRACE = 5.0
_FIRST_NOTE, _RAREST_NOTE = 1.0, 60.0
# These let a child speak to systemd in the agent's name.
_SYSTEMDS = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "JOURNAL_STREAM")
_PRIVATE_VARIABLES = (*_SYSTEMDS, *lean.SETTINGS)


@dataclass(frozen=True)
class Completed:
    program: str
    code: int
    stdout: bytes  # empty unless captured
    tail: str  # the end of the output that was not captured, as one printable line

    def check(self) -> "Completed":
        if self.code != 0:
            how = f"exited with {self.code}" if self.code > 0 else f"died of signal {-self.code}"
            raise StepError(_with_tail(f"{self.program} {how}", self.tail))
        return self


async def run(
    argv: Sequence[str],
    *,
    timeout: float,
    cwd: str | Path | None = None,
    env: Mapping[str, str] | None = None,
    capture: bool = False,
    private: bool = False,
    output_file: Path | None = None,
) -> Completed:
    """Run a program to its end, whatever its exit code. `env` adds to the agent's environment.

    The call ends when the program does, even if a background child keeps its output open. On a
    time-out or cancellation its whole process group is ended. Raises StepError if it cannot
    start, takes too long, or prints more than MAX_OUTPUT while captured.

    During an update, the command and its output go into the step log. `private` output, which
    may hold anyone's secrets, does not. `output_file` is where the program itself sends its output.
    """
    program = os.path.basename(argv[0])
    ended = asyncio.Event()
    messages = _Output(_TAIL)
    output = _Output(MAX_OUTPUT, overflow=ended) if capture else messages
    inherited = {k: v for k, v in os.environ.items() if k not in _PRIVATE_VARIABLES}
    child, code, problem = _Child(ended), None, None
    witness = _Witness(argv, output_file, private=private)
    output.on_data = messages.on_data = witness.hear
    try:
        await child.start(argv, cwd, {**inherited, **(env or {})}, output.sink, messages.sink)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await witness.watch_until(ended)
        code = child.code
        problem = f"timed out after {timeout:g}s" if code is None else None
    except StepError as error:
        problem = str(error)
        raise
    finally:
        await child.end()
        output.finish()
        messages.finish()
        problem = f"printed more than {MAX_OUTPUT} bytes" if output.overflowed else problem
        await witness.conclude(code, problem)
    if output.overflowed:
        raise StepError(f"{program} {problem}")
    tail = messages.tail(await witness.secrets()) if messages.data else ""
    if code is None:
        raise StepError(_with_tail(f"{program} {problem}", tail))
    return Completed(program, code, bytes(output.data) if capture else b"", tail)


def find_program(name: str, folder: str | Path) -> str | None:
    """Where `run` would find a program when started in `folder`. Blocks."""
    return shutil.which(os.path.join(folder, name) if "/" in name else name)


def check_line_ends(program: str | Path) -> None:
    """Raises StepError for a script whose CRLF would fail it as "not found". Blocks."""
    with suppress(OSError), open(program, "rb") as file:
        first_line = file.readline(256)
        if first_line.startswith(b"#!") and first_line.endswith(b"\r\n"):
            raise StepError(f"{Path(program).name} has Windows line ends; save it with LF")


def kill_leftovers(step: str) -> None:
    """Kill what a dead agent left running with `SOUP_STEP=step`, and wait for it. Blocks."""
    marker = os.fsencode(f"{STEP_VARIABLE}={step}")
    deadline = time.monotonic() + 60
    while leftovers := [pid for pid in os.listdir("/proc") if marker in _environment(pid)]:
        if time.monotonic() > deadline:
            raise StepError(f"process {leftovers[0]} of the interrupted step cannot be ended")
        for pid in leftovers:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(os.getpgid(int(pid)), signal.SIGKILL)
        time.sleep(0.02)


def _environment(pid: str) -> list[bytes]:
    try:
        return Path("/proc", pid, "environ").read_bytes().split(b"\0") if pid.isdigit() else []
    except OSError:  # gone, or not ours
        return []


def _with_tail(message: str, tail: str) -> str:
    return f"{message}: {tail}" if tail else message


class _Witness:
    """Tells the task's listener, if it has one, about a command."""

    def __init__(self, argv: Sequence[str], file: Path | None, *, private: bool) -> None:
        listener = current_listener()
        self._transcript = listener.command(argv) if listener else None
        self._argv = argv
        self._file, self._private, self._heard = file, private, Ends()

    async def secrets(self) -> Collection[str]:
        """A probe outside any update has no listener, and its error still reaches the server."""
        if self._transcript:
            return self._transcript.secrets
        return secrets_in([str(word) for word in self._argv]) | await hidden_secrets()

    def hear(self, chunk: bytes) -> None:
        if self._transcript:
            self._heard = self._heard.plus(chunk)

    async def watch_until(self, ended: asyncio.Event) -> None:
        """A command may hang, or outlive the agent. Ever rarer notes keep its log small."""
        pause, told = _FIRST_NOTE, Ends()
        while self._transcript and not ended.is_set():
            try:
                async with asyncio.timeout(pause):
                    await ended.wait()
            except TimeoutError:
                if (output := await self._output()) != told:
                    self._transcript.printed(told := output)
                    pause = min(2 * pause, _RAREST_NOTE)
        await ended.wait()

    async def conclude(self, code: int | None, problem: str | None) -> None:
        if self._transcript:
            self._transcript.ended(await self._output(), code, problem)

    async def _output(self) -> Ends:
        if self._private and self._heard.size:
            return Ends().plus(b"[not kept, since it may hold secrets]")
        if self._file and not self._heard.size:
            return await asyncio.to_thread(ends_of_file, self._file)
        return self._heard


class _Child:
    """A process with a thread that waits for it; asyncio's own wait also waits for its pipes."""

    def __init__(self, ended: asyncio.Event) -> None:
        self.code: int | None = None
        self._ended = ended
        self._loop = asyncio.get_running_loop()
        self._started: asyncio.Future[int | Exception] = self._loop.create_future()
        self._exited = self._loop.create_future()

    async def start(
        self, argv: Sequence[str], cwd: str | Path | None, env: dict[str, str], out: int, err: int
    ) -> None:
        def supervise() -> None:
            try:
                process = subprocess.Popen(
                    argv,
                    cwd=cwd,
                    env=env,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                self._loop.call_soon_threadsafe(self._started.set_result, error)
                return
            self._loop.call_soon_threadsafe(self._started.set_result, process.pid)
            code = process.wait()
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._note_exit, code)

        threading.Thread(target=supervise, daemon=True).start()
        started = await asyncio.shield(self._started)
        if isinstance(started, FileNotFoundError):
            await asyncio.to_thread(lambda: check_line_ends(find_program(argv[0], cwd or "") or ""))
        if isinstance(started, Exception):
            raise StepError(f"cannot run {argv[0]}: {getattr(started, 'strerror', started)}")

    def _note_exit(self, code: int) -> None:
        self.code = code
        self._exited.set_result(None)
        self._ended.set()

    async def end(self) -> None:
        pid = await asyncio.shield(self._started)
        if isinstance(pid, Exception) or self.code is not None:
            return
        # SIGKILL follows in any case: the leader may go while its children ignore SIGTERM.
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(pid, number)
            await asyncio.wait([self._exited], timeout=_GRACE)


class _Output:
    """A pipe, of which the last `limit` bytes are kept."""

    def __init__(self, limit: int, overflow: asyncio.Event | None = None) -> None:
        self.data = bytearray()
        self.overflowed = False
        self.on_data: Callable[[bytes], None] = lambda _: None
        self._limit, self._overflow = limit, overflow
        self._finished = False
        self._source, self.sink = os.pipe()
        os.set_blocking(self._source, False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._source, self._read)

    def _read(self) -> bool:
        try:
            chunk = os.read(self._source, 1024 * 1024)
        except BlockingIOError:
            return False
        if not chunk:
            self._loop.remove_reader(self._source)
            os.close(self._source)
        elif not self._finished:
            self.data += chunk
            self.on_data(chunk)
            if self._overflow and len(self.data) > self._limit:
                self.overflowed = True
                self._overflow.set()
            del self.data[: -self._limit]
        return bool(chunk)

    def finish(self) -> None:
        """Take what is left. A background child's output is read and dropped from now on."""
        if not self._finished:
            os.close(self.sink)
            if self._read():
                self._read()
            self._finished = True

    def tail(self, secrets: Collection[str]) -> str:
        text = mask(self.data.decode(errors="replace"), secrets)
        # Again, for a secret that colours had split.
        text = mask("\n".join(printable(line, _TAIL) for line in text.splitlines()), secrets)
        return " | ".join(" ".join(x.split()) for x in text.split("\n") if x.strip())[-300:]
