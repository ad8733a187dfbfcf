"""The main job, through the real command."""

import pytest

from tests.support.device import NEW, OLD, traced
from tests.support.releases import image, offer, reported_versions, statuses

ALL = ("gw", "pump", "valve")


@pytest.fixture(autouse=True)
def _modules(device):
    device.add_file("gw", health=traced("health"))
    device.add_command("pump")
    device.add_command("valve")


async def test_a_signed_recipe_is_installed_reported_and_not_installed_again(device, server):
    await offer(server, *ALL)

    assert (await device.cli("run", "--once")).code == 0

    new = dict.fromkeys(ALL, NEW)
    assert device.contents() == new
    assert statuses(server) == ["FINISHED"]
    assert reported_versions(server.final_reports[0]) == new
    assert reported_versions(server.system_reports[-1]) == new
    assert not server.refused_reports

    trace, reports = device.trace, len(server.update_reports)
    again = await device.cli("run", "--once")
    assert (again.code, again.stdout) == (0, "nothing to do\n")
    assert (device.trace, len(server.update_reports)) == (trace, reports)


@pytest.mark.parametrize(
    ("fault", "code", "cause"),
    [("signature", 10, "signature"), ("hash", 21, "hash"), ("health", 41, "health")],
)
async def test_a_bad_update_changes_nothing_and_is_reported_once(
    device, server, fault, code, cause
):
    valve = image("valve", content=b"other", sha256="0" * 64 if fault == "hash" else None)
    await offer(server, "gw", "pump", valve, signature="bad" if fault == "signature" else "good")
    if fault == "health":
        device.break_step("health", "gw")

    result = await device.cli("run", "--once")

    assert result.code == 1
    assert cause in result.stderr.splitlines()[-1]
    assert device.contents() == dict.fromkeys(ALL, OLD)
    (report,) = server.final_reports
    assert (report["status"], report["code"]) == ("ERROR", code)
    assert cause in report["messages"][0]
    assert reported_versions(server.system_reports[-1]) == dict.fromkeys(ALL, OLD)
    assert (await device.cli("run", "--once")).code == 0
    assert statuses(server) == ["ERROR"]


async def test_an_undelivered_report_exits_75_and_goes_out_with_the_next_run(device, server):
    await offer(server, *ALL)
    server.inject("update_reports", status=503, times=None)

    assert (await device.cli("run", "--once")).code == 75
    assert (await device.cli("status", "--json")).json["undelivered_reports"] == 1

    server.clear_faults()
    assert (await device.cli("run", "--once")).code == 0
    assert statuses(server) == ["FINISHED"]
    assert server.requests[-1].route == "system_reports"


async def test_wrong_credentials_exit_2(device):
    (device.folder / device.settings["server"]["auth"]["client_secret_file"]).write_text("hunter2")

    result = await device.cli("run", "--once")

    assert result.code == 2
    assert "hunter2" not in result.stderr


async def test_a_second_agent_on_the_same_folder_exits_75(device):
    async with device.agent():
        result = await device.cli("run", "--once")

    assert result.code == 75
    assert "another agent is running" in result.stderr
