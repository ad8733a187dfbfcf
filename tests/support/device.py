"""A gateway in a scratch folder: its configuration, its modules, and the agent run on it."""

import asyncio
import json
import os
import sys
import tomllib
from contextlib import asynccontextmanager
from dataclasses import dataclass

from agent.daemon.assembly import assemble
from agent.daemon.configuration import read_configuration
from agent.store.database import open_database
from agent.store.layout import StateFolder
from agent.update.activity import Activity
from agent.update.interrupts import Interrupts

OLD, NEW = "1.0", "2.0"
AGENT = (sys.executable, "-m", "agent")


@dataclass
class Result:
    code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


def sh(script):
    return ["sh", "-c", script]


def traced(step, script="true"):
    """A command that notes its call in the trace, and fails while `fail-STEP-ID` exists."""
    return sh(f'echo "{step} $SOUP_ID" >> trace; test ! -e "fail-{step}-$SOUP_ID" && {script}')


class Device:
    """Change `settings` and the tables in `modules` at will: they are written before each run."""

    def __init__(self, folder, server=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.config = folder / "agent.toml"
        self.state = folder / "state"
        self.modules = {}
        self.settings = {"gateway_id": "gw", "state_dir": "state"}
        # A reboot is a new boot id; the host is never touched.
        self.settings["reboot"] = {
            "command": sh("echo reboot >> trace; echo x >> boot-id"),
            "boot_id_file": "boot-id",
        }
        (folder / "boot-id").write_text("boot\n")
        if server:
            self.settings |= tomllib.loads(server.configure(folder))
            self.settings["server"]["retry"] = {"initial": "10ms", "max": "50ms", "attempts": 3}

    def add(self, module_id, **keys):
        module = {"id": module_id, "type": module_id, "version": OLD, "health_timeout": "200ms"}
        self.modules[module_id] = module | keys
        return self.modules[module_id]

    def add_file(self, module_id, **keys):
        self.path(module_id).write_text(OLD)
        return self.add(module_id, **{"handler": "file", "path": f"{module_id}.bin", **keys})

    def add_command(self, module_id, **keys):
        self.path(module_id).write_text(OLD)
        commands = {
            "backup": traced("backup", 'cp "$SOUP_ID.bin" "$SOUP_WORK_DIR/previous"'),
            "install": traced("install", 'cp "$SOUP_ARTIFACT" "$SOUP_ID.bin"'),
            "rollback": traced("rollback", 'cp "$SOUP_WORK_DIR/previous" "$SOUP_ID.bin"'),
        }
        return self.add(module_id, **{"handler": "command", **commands, **keys})

    def path(self, module_id):
        return self.folder / f"{module_id}.bin"

    def contents(self):
        return {i: self.path(i).read_text() for i in self.modules if self.path(i).exists()}

    def break_step(self, step, module_id):
        """Returns the file to unlink to mend it."""
        marker = self.folder / f"fail-{step}-{module_id}"
        marker.touch()
        return marker

    @property
    def trace(self):
        path = self.folder / "trace"
        return path.read_text().splitlines() if path.exists() else []

    def write_config(self):
        tables = self.settings | {"modules": list(self.modules.values())}
        text = "".join(
            f"{json.dumps(k)} = {_toml(v)}\n" for k, v in tables.items() if v is not None
        )
        temporary = self.config.with_suffix(".new")
        temporary.write_text(text)
        temporary.replace(self.config)
        return self.config

    async def start(self, *arguments, command=AGENT, env=None, **options):
        options = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE, **options}
        return await asyncio.create_subprocess_exec(
            *command,
            *("--config", self.write_config(), *arguments),
            env=os.environ | (env or {}),
            **options,
        )

    async def cli(self, *arguments, **options):
        """Run a command in a process of its own. No command may ever print a traceback."""
        process = await self.start(*arguments, **options)
        stdout, stderr = await process.communicate()
        assert b"Traceback" not in stderr, stderr.decode()
        return Result(process.returncode, stdout.decode(), stderr.decode())

    @asynccontextmanager
    async def daemon(self, *arguments, **options):
        """A real daemon. What it logs is in `log`."""
        with (self.folder / "daemon.log").open("ab") as log:
            process = await self.start("run", *arguments, stdout=log, stderr=log, **options)
        try:
            yield process
        finally:
            if process.returncode is None:
                process.kill()
            await process.wait()
        assert "Traceback" not in self.log, self.log

    @property
    def log(self):
        return (self.folder / "daemon.log").read_text()

    @asynccontextmanager
    async def agent(self, interrupts=None):
        """A freshly started agent in this process, which is much quicker than `cli`.

        Meanwhile, `database` is its open database.
        """
        config = await asyncio.to_thread(read_configuration, self.write_config())
        async with (
            open_database(StateFolder(config.state_dir)) as self.database,
            assemble(config, self.database, interrupts or Interrupts(), Activity()) as agent,
        ):
            yield agent

    async def check(self):
        """What `run --once` does: the history entry of the update that ended, or None."""
        async with self.agent() as agent:
            return await agent.check()


async def eventually(condition, timeout=60):
    async with asyncio.timeout(timeout):
        while not (value := condition()):
            await asyncio.sleep(0.02)
    return value


def _toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items() if v is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(
        os.fspath(value) if isinstance(value, os.PathLike) else value, ensure_ascii=False
    )
