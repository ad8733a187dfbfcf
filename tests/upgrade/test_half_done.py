"""This code finishes the updates that earlier releases left half done.

Each release has a folder in `fixtures`, which its own code wrote through record.py. Never edit a
fixture or record it again: gateways hold what it holds.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from agent.domain.errors import Cause, WaitError
from agent.handlers.registry import HANDLERS
from agent.simulator.offers import Action
from agent.simulator.recipes import read_recipe
from tests.handlers.rigs import settle
from tests.support.device import NEW, OLD
from tests.support.releases import reported_versions
from tests.upgrade import snapshot
from tests.upgrade.systems import FIXTURES, KINDS, OwnPackageRig, firmware

STORED = {path: snapshot.read(path) for path in sorted(FIXTURES.glob("*/*.json"))}
UNDECIDED = ("*.installing", "*.rebooted", "*.verifying", "self-update.install", "*.trial")
# A snapshot cannot hold their rigs' live stand-ins. Their notes are in tests/handlers/fixtures.
UNRECORDED = ("compose", "mcuboot")
_USED = set()


def left_at(*patterns):
    """Runs a test on every release's fixtures of these names."""
    paths = [path for path in STORED if any(path.match(f"{p}.json") for p in patterns)]
    assert paths, patterns
    _USED.update(paths)
    cases = [
        pytest.param(
            path,
            id=f"{path.parent.name}-{path.stem}",
            marks=[pytest.mark.system] if KINDS[STORED[path]["kind"]].needs_root else [],
        )
        for path in paths
    ]
    return pytest.mark.parametrize("left", cases, indirect=True)


class Left:
    """A gateway as a release left it, and a server that still knows its update."""

    def __init__(self, path, device, server, rig, monkeypatch):
        self.device, self.server, self.rig = device, server, rig
        stored = snapshot.read(path, snapshot.local_values(device))
        snapshot.restore(stored["files"], device.folder)
        device.settings |= stored["settings"]
        device.modules = stored["modules"]
        self.action, self.document = stored["action"], json.loads(stored["recipe"])
        (row,) = (s for s in stored["files"]["state/state.db"]["sql"] if '"open_update" VAL' in s)
        self.update_id = re.search(r'"id": ?"([-0-9a-f]{36})"', row)[1]

        self.recipe = recipe = read_recipe(self.document, stored["recipe"].encode())
        recipe.signatures["simulator"] = server.signer.sign(recipe.file)
        # What the release had fetched is not served again.
        recipe.artifacts = {url: text.encode() for url, text in stored["artifacts"].items()}
        server.tenant.add(recipe)
        server.withdraw()
        if self.action:
            with monkeypatch.context() as patch:
                patch.setattr(Action, "new", lambda *_, **__: Action(self.action, recipe, True))
                server.offer(recipe)

    async def finish(self):
        if not isinstance(self.rig, OwnPackageRig):
            return await settle(self.device, self.rig)
        for _ in range(3):
            try:
                entry = await self.device.check()
            except WaitError:
                assert self.rig.take_calls() == ["start soup-agent-rescue.service"]
                self.rig.run_rescuer()
                # An order that it does not know would leave the package to the running agent.
                assert (self.rig.state, self.rig.version()) in (("trial", NEW), ("restored", OLD))
            else:
                self.rig.run_rescuer()  # dismissed, it only removes itself
                return entry
        raise AssertionError("the agent keeps making way for the rescuer")

    async def assert_ends(self, cause=Cause.NONE):
        """All-new without a cause, and all-old with one. Returns the final report."""
        version, status = (OLD, "ERROR") if cause else (NEW, "FINISHED")

        entry = await self.finish()

        assert (entry["id"], entry["code"]) == (self.update_id, cause), entry["messages"]
        assert entry["phase"] == ("failed" if cause else "succeeded"), entry["messages"]
        await self.assert_at_rest(version)
        (report,) = self.server.final_reports
        assert (report["recipeId"], report.get("actionId")) == (self.recipe.id, self.action)
        assert (report["status"], report["code"]) == (status, cause)
        assert reported_versions(report) == {"pump": version, "app": version}
        return report

    async def assert_at_rest(self, version):
        device = self.device
        assert device.path("pump").read_bytes() == firmware(version)
        assert self.rig.version() == version
        assert self.rig.leftovers() == []
        assert [*device.state.glob("work/*"), *device.state.glob("reserve")] == []
        # `pump` keeps its artifact, and an update that did not succeed its downloads, even partial.
        cached = {path.name: path.read_bytes() for path in device.state.glob("cache/*")}
        downloads = {f"sha256-{image['sha256']}" for image in self.document["software"]["images"]}
        if version == OLD:
            downloads |= {f"{name}.part" for name in downloads}
        others = [content for name, content in cached.items() if name not in downloads]
        assert firmware(version) in cached.values()
        assert others == ([] if version == NEW else [firmware(OLD)])

        assert await device.check() is None
        versions = reported_versions(self.server.system_reports[-1])
        assert versions == {"gw": OLD, "pump": version, "app": version}
        assert self.server.refused_reports == []


@pytest.fixture
def left(request, device, server, monkeypatch):
    # It would wait for every other program's writes, and no test here cuts the power.
    monkeypatch.setattr(os, "sync", lambda: None)
    kind = STORED[request.param]["kind"]
    with KINDS[kind](device, "app") as rig:
        if kind == "self-update":
            rig.redirect(monkeypatch)
        if kind == "rauc":  # its service reads the slots' status once
            rig.stop_service()
        restored = Left(request.param, device, server, rig, monkeypatch)
        if kind == "rauc":
            rig.start_service()
        yield restored


@left_at(*UNDECIDED)
async def test_an_update_that_can_finish_ends_all_new(left):
    await left.assert_ends()


@left_at(*UNDECIDED)
async def test_a_later_check_that_fails_brings_all_back(left, device):
    device.break_step("verify", "pump")

    await left.assert_ends(Cause.VERIFY)


@left_at("*.committing")
async def test_past_the_commit_point_there_is_no_way_back(left, device):
    device.break_step("verify", "pump")

    await left.assert_ends()


@left_at("*.rolling-back")
async def test_a_rollback_goes_on_although_its_cause_has_gone(left):
    report = await left.assert_ends(Cause.VERIFY)

    assert "verify of pump" in report["messages"][0]


@left_at("self-update.trial")
async def test_a_new_agent_tells_the_old_rescuer_that_it_has_arrived(left, device):
    await device.check()

    assert (left.rig.rescue / "arrived").exists()


@left_at("self-update.restored", "self-update.stuck")
async def test_the_rescuers_verdict_is_reported(left):
    reason = " ".join((left.rig.rescue / "reason").read_text().split())

    report = await left.assert_ends(Cause.INSTALL)

    assert reason in report["messages"][0]


@left_at("consent.*")
async def test_an_update_waits_for_consent_until_it_is_given(left, device, server):
    with pytest.raises(WaitError):
        await device.check()
    assert (device.trace, left.rig.version(), server.final_reports) == ([], OLD, [])

    assert (await device.cli("approve", left.recipe.id)).code == 0

    await left.assert_ends()


@left_at("bundle.copying")
async def test_a_bundle_that_had_not_begun_to_install_is_dropped_unreported(left, device, server):
    assert await left.finish() is None

    await left.assert_at_rest(OLD)
    assert server.update_reports == []
    latest, earlier = (await device.cli("history", "--json")).json
    assert (latest["id"], latest["phase"]) == (left.update_id, "canceled")
    assert (earlier["version"], earlier["phase"]) == (OLD, "succeeded")


@pytest.mark.parametrize("handler", [name for name in HANDLERS if name not in UNRECORDED])
def test_every_released_handler_has_fixtures(handler):
    moments = {path.stem.split(".")[1] for path in STORED if path.match(f"{handler}.*")}

    assert moments >= {"installing", "verifying", "committing", "rolling-back"}, "see record.py"


def test_a_handler_with_fixtures_counts_as_recorded():
    assert not {stored["kind"] for stored in STORED.values()} & set(UNRECORDED)


def test_every_fixture_is_used():
    assert set(FIXTURES.glob("*/*")) == _USED


def test_no_fixture_holds_a_private_key_or_a_path_of_its_machine():
    for path, stored in STORED.items():
        contents = b"".join(map(snapshot.bytes_of, stored["files"].values()))
        found = re.findall(rb"PRIVATE KEY|\B/(?:tmp|home|root)/\S*", path.read_bytes() + contents)
        assert found == [], path


def test_the_recorder_overwrites_nothing():
    path = next(iter(STORED))
    before = path.read_bytes()
    record = [sys.executable, "-m", "tests.upgrade.record", path.parent.name, path.stem]

    done = subprocess.run(record, cwd=Path(__file__).parents[2], capture_output=True, text=True)

    assert (done.returncode, path.read_bytes()) == (1, before)
    assert "never recorded again" in done.stderr
