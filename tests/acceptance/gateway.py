"""A gateway with two pumps, known only by its files and the installed command."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.acceptance.outsider import SECRET

COMMAND = Path(sys.executable).with_name("soup-agent")
OLD = {"gw": "old", "p1": "old", "p2": "old"}
NEW = {"gw": "gateway 2.0.0", "p1": "pump 3.2", "p2": "pump 3.2"}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


class Gateway:
    """Change `settings`, then run a command. `launcher` goes before the command."""

    def __init__(self, folder, server):
        self.folder, self.server = folder, server
        self.launcher, self.environment = [], dict(os.environ)
        folder.mkdir()
        (folder / "secret").write_text(f"{SECRET}\n")
        (folder / "release.pem").write_bytes(server.public_key)
        for name in OLD:
            (folder / f"{name}.bin").write_text("old")
        self.modules = [
            {"id": name, "type": kind, "version": version, "handler": "file", "path": f"{name}.bin"}
            for name, kind, version in (
                ("gw", "gateway", "1.0.0"),
                ("p1", "pump", "3.1"),
                ("p2", "pump", "3.1"),
            )
        ]
        self.settings = {
            "gateway_id": "gw",
            "state_dir": "state",
            "server": {
                "url": server.url,
                "auth": {
                    "token_url": f"{server.url}/token",
                    "client_id": "device",
                    "client_secret_file": "secret",
                },
                "retry": {"initial": "10ms", "max": "50ms", "attempts": 3},
            },
            "trust": {"keys": ["release.pem"]},
            "modules": self.modules,
        }

    def release(self, **keys):
        """Publishes what turns OLD into NEW."""
        images = self.server.image("gateway", "2.0.0"), self.server.image("pump", "3.2")
        return self.server.publish(*images, **keys)

    def contents(self):
        return {name: (self.folder / f"{name}.bin").read_text() for name in OLD}

    def save(self):
        text = "".join(f"{key} = {_toml(value)}\n" for key, value in self.settings.items())
        (self.folder / "agent.toml").write_text(text)

    def run(self, *arguments, exits=0):
        done = subprocess.run(
            self._argv(arguments), env=self.environment, capture_output=True, text=True, timeout=200
        )
        assert "Traceback" not in done.stderr, done.stderr[-3000:]
        assert done.returncode == exits, done.stdout[-1000:] + done.stderr[-3000:]
        return done

    def once(self, exits=0):
        return self.run("run", "--once", exits=exits)

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)

    @contextmanager
    def daemon(self):
        with (self.folder / "daemon.log").open("w") as log:
            process = subprocess.Popen(self._argv(["run"]), env=self.environment, stderr=log)
        try:
            yield process
            process.terminate()
            assert process.wait(60) == 0, self.log()
        finally:
            process.kill()
            process.wait()
        assert "Traceback" not in self.log()

    def log(self):
        return (self.folder / "daemon.log").read_text()

    def _argv(self, arguments):
        self.save()
        return [*self.launcher, COMMAND, "--config", self.folder / "agent.toml", *arguments]


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)
