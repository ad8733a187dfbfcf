"""From `soup-agent delta`, through the simulator's folder, to a device."""

import asyncio
import json
import os
import shutil

import pytest
from click.testing import CliRunner

from agent.cli.delta import delta
from agent.domain.errors import ConfigError
from agent.simulator.folder import serve_folder
from tests.support.device import eventually
from tests.support.patches import NEW, OLD, patch_between, sha256
from tests.support.releases import statuses
from tests.support.tools import require


@pytest.fixture
def shelf(tmp_path):
    require("zstd")
    (folder := tmp_path / "shelf").mkdir()
    (folder / "old").write_bytes(OLD)
    (folder / "new").write_bytes(NEW)
    return folder


@pytest.fixture
def told():
    return []


@pytest.fixture
async def server(shelf, told):
    async with serve_folder(shelf, 0, told.append) as folder:
        yield folder.server


def make(*arguments):
    return CliRunner().invoke(delta, list(map(str, arguments)), catch_exceptions=False)


def release(shelf, version, filename, deltas=()):
    image = {"filename": filename, "_moduleQuery": "attribute.id==app", "_deltas": deltas}
    recipe = {"software": {"version": version, "images": [image]}}
    (shelf / "recipe.json").write_text(json.dumps(recipe))


def release_with_patch(shelf):
    (shelf / "patch").write_bytes(patch := patch_between(OLD, NEW))
    release(shelf, "3.0", "new", [{"from": sha256(OLD), "filename": "patch"}])
    return len(patch)


async def test_the_printed_entry_updates_an_installed_file(shelf, server, device):
    made = await device.cli("delta", shelf / "old", shelf / "new")
    assert "a device needs 18.9 MiB" in made.stderr
    release(shelf, "2.0", "new", [made.json])
    device.add("gw")
    device.add_file("app")
    device.path("app").write_bytes(OLD)
    await device.check()
    assert sha256(device.path("app").read_bytes()) == sha256(NEW)
    assert server.artifact_bytes_sent == made.json["size"] < len(NEW) / 10
    assert os.listdir(device.state / "cache") == []


@pytest.mark.parametrize("first", ["kept", "failed"])
async def test_the_previous_download_is_a_base(shelf, server, device, first):
    device.add("gw")
    device.add_command("app", keep_artifact=first == "kept")
    marker = device.break_step("install", "app" if first == "failed" else "nobody")
    release(shelf, "2.0", "old")
    await device.check()
    marker.unlink()
    size = release_with_patch(shelf)
    await device.check()
    assert sha256(device.path("app").read_bytes()) == sha256(NEW)
    assert server.artifact_bytes_sent == len(OLD) + size


async def test_an_agent_killed_in_the_rebuild_finishes_the_update(shelf, server, device, tmp_path):
    device.add("gw")
    device.add_file("app")
    device.path("app").write_bytes(OLD)
    size = release_with_patch(shelf)
    script = f'{shutil.which("zstd")} "$@" | head -c 1400000; while sleep 0.1; do printf x; done'
    (tmp_path / "zstd").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "zstd").chmod(0o755)
    agent = await device.start("run", "--once", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    marks = device.state / "cache" / f"sha256-{sha256(NEW)}.marks"
    await eventually(lambda: marks.exists() and marks.stat().st_size)
    agent.kill()
    await asyncio.wait_for(agent.communicate(), 60)
    assert sha256(device.path("app").read_bytes()) == sha256(OLD)
    await device.check()
    assert sha256(device.path("app").read_bytes()) == sha256(NEW)
    assert len(statuses(server)) == 1
    assert server.artifact_bytes_sent < size + len(NEW) / 2  # what was rebuilt is kept


@pytest.mark.parametrize(
    ("deltas", "problem"),
    [
        ("patch", "_deltas must be a list of objects"),
        ([{"filename": "old"}], "_deltas[0].from is missing"),
        ([{"from": "0" * 64, "filename": "gone"}], "needs the file gone"),
        ([{"from": "0" * 64, "filename": "../old"}], "the name of a file beside the recipe"),
    ],
)
async def test_the_simulator_explains_a_wrong_entry(shelf, server, told, deltas, problem):
    release(shelf, "2.0", "new", deltas)
    await server.refresh()
    assert problem in told[-1]


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("old old", "same content"),
        ("old new -o new", "must not replace"),
        ("old new -o nowhere/patch", "no folder"),
        ("empty new", "has 0 bytes"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(shelf, monkeypatch, arguments, problem):
    monkeypatch.chdir(shelf)
    (shelf / "empty").touch()
    with pytest.raises(ConfigError, match=problem):
        make(*arguments.split())
    assert sorted(os.listdir()) == ["empty", "new", "old"]
    assert sha256((shelf / "new").read_bytes()) == sha256(NEW)
