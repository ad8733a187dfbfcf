"""What each released format holds must open, whole, for good. Never regenerate a fixture.

Each is a state folder with its database as SQL. One update has ended, with its report
undelivered; a second has installed `gw` and `pump`, and waits for the reboot.
"""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agent.domain.errors import WaitError
from agent.store.schema import VERSION
from tests.support.releases import reported_versions

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(autouse=True, params=range(1, VERSION + 1))
def _stored_state(request, device, server):
    fixture = FIXTURES / f"v{request.param}"
    for source in filter(Path.is_file, fixture.rglob("*")):
        path = device.state / source.relative_to(fixture)
        path.parent.mkdir(parents=True, exist_ok=True)
        text = source.read_text().replace("@DEVICE@", str(device.folder))
        # Recorded as root, to whom no other user could give a file back.
        path.write_text(text.replace('"owner":[0,0]', f'"owner":[{os.geteuid()},{os.getegid()}]'))
    with closing(sqlite3.connect(device.state / "state.db")) as connection:
        connection.executescript((device.state / "state.sql").read_text())
    for module_id, version in {"gw": "3.0", "pump": "3.0", "map": "2.0"}.items():
        device.add_file(module_id)
        device.path(module_id).write_text(version)
    (device.folder / "boot-id").write_text("after the reboot")
    # The simulator does not know these recipes, and would refuse the reports.
    server.inject("update_reports", status=204, times=None)


async def test_the_open_update_is_finished_and_nothing_is_forgotten(device, server):
    status = (await device.cli("status", "--json")).json
    assert (status["phase"], status["undelivered_reports"]) == ("rebooting", 1)

    await device.check()

    history = (await device.cli("history", "--json")).json
    assert [(entry["recipe_id"], entry["phase"]) for entry in history] == [
        ("fixtureTwo02", "succeeded"),
        ("fixtureOne01", "succeeded"),
    ]
    assert len(server.requests_to("update_reports")) == 2
    assert reported_versions(server.system_reports[-1]) == device.contents()
    assert sorted(path.read_text() for path in device.state.glob("cache/*")) == ["2.0", "3.0"]


async def test_the_open_update_rolls_back_from_its_stored_backups(device):
    device.break_step("health", "gw")
    with pytest.raises(WaitError):
        await device.check()

    assert (await device.check())["phase"] == "failed"
    assert device.contents() == {"gw": "1.0", "pump": "1.0", "map": "2.0"}
