"""The commands that only look."""

import subprocess

import pytest
from click.testing import CliRunner

from agent.cli.main import COMMANDS, cli
from tests.support.device import AGENT, NEW, OLD
from tests.support.releases import image, offer


@pytest.fixture(autouse=True)
def _modules(device):
    device.add_file("gw", type="gateway", attributes={"floor": 2})
    device.add_command("fuse", irreversible=True)


async def test_a_dry_run_explains_each_recipe_and_changes_nothing(device, server):
    await server.publish("1.5", [image("absent")], name="Misfit")
    await server.publish("1.6", [image("gw")], name="Forged", signature="bad")
    await server.publish(NEW, [image("fuse"), image("gw")], name="Good")

    good, forged, misfit = (await device.cli("check", "--dry-run", "--json")).json["recipes"]
    text = (await device.cli("check", "--dry-run")).stdout

    assert [(m["id"], m["from"], m["to"], m["irreversible"]) for m in good["plan"]["modules"]] == [
        ("gw", OLD, NEW, False),
        ("fuse", OLD, NEW, True),
    ]
    assert (forged["fits"], misfit["fits"]) == (False, False)
    assert all(word in text for word in ("irreversible", "signature", "attribute.id==absent"))
    assert not device.state.exists()
    assert (server.system_reports, server.update_reports, server.artifact_bytes_sent) == ([], [], 0)


@pytest.mark.parametrize(
    ("stated", "words"), [(2, "6 B"), (1, "more than 3 B"), (0, "an unknown amount")]
)
async def test_a_plan_does_not_understate_a_download_whose_size_is_not_given(
    device, server, stated, words
):
    def drop_sizes(document):
        for entry in document["software"]["images"][stated:]:
            del entry["size"]

    images = [image("gw", content=b"one"), image("fuse", content=b"two")]
    await server.publish(NEW, images, edit=drop_sizes)

    assert f"  {words} to download" in (await device.cli("check", "--dry-run")).stdout


async def test_status_and_history_work_before_the_first_run(device):
    assert (await device.cli("status", "--json")).json["phase"] == "idle"
    assert (await device.cli("history", "--json")).json == []
    assert not device.state.exists()


async def test_modules_are_things_with_typed_attributes_and_revisions(device, server):
    await offer(server, "gw")
    await device.check()

    fuse, gateway = (await device.cli("modules", "--json")).json["items"]

    assert gateway["thingId"] == "gateway:gw"
    assert gateway["attributes"] == {"id": "gw", "type": "gateway", "version": NEW, "floor": 2}
    assert (fuse["_revision"], gateway["_revision"]) == (1, 2)


async def test_names_from_the_server_are_shown_as_plain_text(device, server):
    name = "\x1b]0;owned\x07\x1b[2J[bold]$(id)\nforged"
    await offer(server, "gw", edit=lambda recipe: recipe["_recipe"].update(name=name))

    for command in (["run", "--once"], ["history"], ["status"]):
        result = await device.cli(*command)
        assert "[bold]$(id) forged" in result.stdout
        assert not {"\x1b", "\x07"} & set(result.stdout + result.stderr)


async def test_a_missing_configuration_or_key_is_one_line_and_exit_2(device, tmp_path):
    missing = subprocess.run(
        [*AGENT, "--config", tmp_path / "no.toml", "status"], capture_output=True
    )
    device.settings["trust"]["keys"] = ["lost.pem"]
    keyless = await device.cli("run", "--once")

    assert (missing.returncode, keyless.code) == (2, 2)
    assert (missing.stderr.count(b"\n"), keyless.stderr.count("\n")) == (1, 1)
    assert "lost.pem" in keyless.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_every_listed_command_exists(command):
    assert CliRunner().invoke(cli, [command, "--help"]).exit_code == 0
