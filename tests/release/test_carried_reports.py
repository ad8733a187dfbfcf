"""Reports that leave a device in a file."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from agent.daemon.configuration import read_configuration
from agent.domain.errors import AgentError, ConfigError, TryLaterError
from agent.release.carried_reports import export_reports, upload_reports
from agent.release.report_file import read_reports, write_reports
from agent.release.workstation import read_workstation
from tests.support.bundles import pack, release_folder
from tests.support.ddi import DdiServer
from tests.support.device import Device
from tests.support.releases import image, reported_versions, statuses

VERSION_1 = Path(__file__).parents[1] / "backends/bundle/fixtures/reports-version-1.json"


@pytest.fixture
def laptop(tmp_path, server):
    """Has credentials, but neither a gateway nor modules."""
    laptop = Device(tmp_path / "laptop", server)
    laptop.settings = {"server": laptop.settings["server"]}
    return laptop


@pytest.fixture
def update(device, server, tmp_path):
    """Installs a version from a bundle, on a device that has no server."""
    device.add_command("gw", attributes={"hw": {"rev": 2}})
    del device.settings["server"]

    async def update(version, known=True):
        folder = release_folder(tmp_path / version, {"gw": version.encode()}, version)
        if known:
            recipe = await server.publish(version, [image("gw", version, filename="gw.img")])
            (folder / "recipe.json").write_bytes(recipe.file)
        async with device.agent() as agent:
            return await agent.install_bundle(pack(folder, server.signer))

    return update


async def exported(device):
    return await export_reports(read_configuration(device.write_config()))


async def test_reports_reach_the_server_in_order_and_stay_until_forgotten(
    device, server, laptop, update, tmp_path
):
    fault, file = device.break_step("install", "gw"), tmp_path / "reports.json"
    await update("2.0")
    fault.unlink()
    await update("3.0")

    write_reports(file, await exported(device))
    assert (await laptop.cli("bundle", "upload-reports", file)).code == 0

    assert statuses(server) == ["ERROR", "FINISHED"]
    assert {report["gatewayId"] for report in server.update_reports} == {"gw"}
    (system,) = server.system_reports
    assert system["values"] == [{"id": "gw", "type": "gw", "version": "3.0", "hw.rev": "2"}]
    assert server.requests[-1].route == "system_reports"

    later = await update("4.0")
    assert len((await exported(device)).reports) == 3
    assert (await device.cli("bundle", "forget-reports", file)).code == 0
    assert [queued.update_id for queued in (await exported(device)).reports] == [later["id"]]


async def test_reports_that_were_not_exported_go_out_when_the_server_is_back(
    device, server, update
):
    await update("2.0")
    device.settings["server"] = Device(device.folder, server).settings["server"]

    await device.check()

    assert statuses(server) == ["FINISHED"]
    assert (await exported(device)).reports == ()


async def test_a_refused_report_holds_up_no_other(device, server, laptop, update, tmp_path):
    await update("2.0", known=False)
    await update("3.0")
    write_reports(file := tmp_path / "reports.json", await exported(device))

    result = await laptop.cli("bundle", "upload-reports", file)

    assert result.code == 1
    assert [line.split(":")[0] for line in result.stdout.splitlines()] == [
        "refused",
        "sent",
        "sent",
    ]
    assert reported_versions(server.system_reports[0]) == {"gw": "3.0"}


async def test_an_outage_stops_the_upload_so_that_nothing_overtakes(device, server, laptop, update):
    await update("2.0")
    server.inject("update_reports", status=503, times=None)
    workstation = read_workstation(laptop.write_config())

    with pytest.raises(TryLaterError):
        await upload_reports(
            await exported(device), workstation.server, workstation.trust_if_any, print
        )

    assert server.system_reports == []


async def test_hawkbit_learns_of_an_offline_install_from_another_machine(device, update, tmp_path):
    await update("2.0", known=False)
    async with DdiServer() as hawkbit:
        hawkbit.sets = {("Release", "2.0")}
        workstation = read_workstation(Device(tmp_path / "laptop", hawkbit).write_config())

        await upload_reports(
            await exported(device), workstation.server, workstation.trust_if_any, print
        )

    assert (hawkbit.installed, hawkbit.violations) == (("Release", "2.0"), [])
    assert "2.0" in hawkbit.attributes.values()


async def test_forgetting_cures_a_full_outbox(device, update, monkeypatch):
    monkeypatch.setattr("agent.domain.decide.MAX_UNDELIVERED", 1)
    await update("2.0")
    with pytest.raises(TryLaterError, match="undelivered"):
        await update("3.0", known=False)

    ids = [queued.update_id for queued in (await exported(device)).reports]
    async with device.agent() as agent:
        assert await agent.steering.forget_reports(ids) == 1

    assert (await update("3.0", known=False))["phase"] == "succeeded"


def test_a_version_1_file_is_still_read_and_written(tmp_path):
    content = read_reports(VERSION_1)

    assert [queued.report.status for queued in content.reports] == ["ERROR", "FINISHED"]
    assert content.system.gateway.properties()["hw.rev"] == "2"
    write_reports(tmp_path / "again.json", content)
    assert (tmp_path / "again.json").read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2, "reports": 0}, "format version 2"),
        ({"format": "other"}, "damaged"),
        ({"modules": [{"id": "gw"}]}, "damaged"),
        ({"gateway_id": "other"}, "damaged"),
        ({"reports": [{}]}, "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, change, message):
    (file := tmp_path / "f.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))

    with pytest.raises(AgentError, match=message):
        read_reports(file)


def test_an_export_replaces_only_an_export_of_the_same_gateway(tmp_path):
    content, file = read_reports(VERSION_1), tmp_path / "reports.json"
    write_reports(file, content)
    write_reports(file, replace(content, exported="later"))

    with pytest.raises(ConfigError, match="no export of this gateway"):
        write_reports(file, replace(content, gateway_id="next-door"))

    assert read_reports(file) == replace(content, exported="later")
