"""`soup-agent simulator` and `soup-agent demo`, as a user runs them."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest
from click.testing import CliRunner

from agent.cli.demo import demo
from agent.domain.errors import AgentError
from agent.simulator.demo_system import DemoSystem

AGENT = [sys.executable, "-m", "agent"]


def run(*arguments, **options):
    return subprocess.run([*AGENT, *arguments], capture_output=True, text=True, **options)


@contextmanager
def simulator(folder):
    """Yields a list that holds, after the block, what the simulator printed."""
    command = [*AGENT, "simulator", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        lines = []
        try:
            assert any("Ctrl-C" in line for line in process.stdout)
            yield lines
        finally:
            process.terminate()
        lines += process.stdout
    assert process.returncode == 0


def test_the_demo_plays_and_its_folder_takes_another_update_after_a_move(tmp_path):
    played = run("demo", "--keep", tmp_path / "a b", env={**os.environ, "PATH": "/nonexistent"})
    assert played.returncode == 0, played.stdout + played.stderr
    assert "FINISHED, code 0" in played.stdout
    assert "ERROR, code 41" in played.stdout
    assert "\x1b" not in played.stdout + played.stderr

    kept = shutil.move(tmp_path / "a b", tmp_path / 'ü"c')
    image = {"filename": "pump.bin", "version": "4.0", "_moduleQuery": "attribute.id==pump-2"}
    with simulator(kept / "server") as printed:
        assert run("--config", kept / "agent.toml", "run", "--once").returncode == 0
        (kept / "server/pump.bin").write_text("4.0\n")
        recipe = {"software": {"version": "3.0.0", "images": [image]}}
        (kept / "server/mine.json").write_text(json.dumps(recipe))
        assert run("--config", kept / "agent.toml", "run", "--once").returncode == 0
    assert (kept / "devices/pump-2").read_text() == "4.0\n"
    assert any("Release 3.0.0 FINISHED" in line for line in printed)


def test_the_demo_fails_if_the_disk_belies_the_reports(monkeypatch):
    publish = DemoSystem.publish

    def publish_a_wrong_application(system, release):
        publish(system, release)
        wrong = replace(release, version="0").app()
        (system.server_folder / release.version / "gateway-app").write_bytes(wrong)

    monkeypatch.setattr(DemoSystem, "publish", publish_a_wrong_application)
    with pytest.raises(AgentError, match="gateway-app on disk"):
        CliRunner().invoke(demo, catch_exceptions=False)


def test_the_demo_leaves_a_folder_with_content_alone(tmp_path):
    (tmp_path / "agent.toml").write_text("mine")
    result = run("demo", "--keep", tmp_path)
    assert (result.returncode, os.listdir(tmp_path)) == (2, ["agent.toml"])
    assert "not empty" in result.stderr


def test_a_busy_port_is_one_line_with_the_cure(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run("simulator", tmp_path, "--port", str(taken.getsockname()[1]))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "--port" in result.stderr
