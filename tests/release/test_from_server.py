"""What `bundle create --recipe` takes from the server, and what it does not."""

import pytest

from agent.domain.errors import AgentError, ConfigError
from agent.release.from_server import download
from agent.release.workstation import read_workstation
from agent.simulator import Script
from tests.support.releases import image


async def fetch(device, recipe_id):
    tables, folder = read_workstation(device.write_config()), device.folder / "downloads"
    return await download(tables.server, tables.trust_if_any, recipe_id, folder, print, print)


async def test_a_machine_without_keys_still_packs_the_signatures_and_scripts(device, server):
    device.settings["trust"] = None
    recipe = await server.publish("2.0", [image("gw")], scripts=[Script("preinstall", b"#!")])

    contents = await fetch(device, recipe.id)

    assert contents.signatures == (recipe.signatures["simulator"],)
    assert [path.read_bytes() for path in contents.files.values()] == [b"2.0", b"#!"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": "REVOKED"}, "REVOKED"),
        ({"signature": "bad"}, "signature is not valid"),
        ({"images": [image("gw", sha256="0" * 64)]}, "hash mismatch"),
        ({"edit": lambda document: document["_recipe"].update(id="a" * 12)}, "has the _recipe.id"),
    ],
)
async def test_what_a_device_would_refuse_is_not_packed(device, server, options, message):
    recipe = await server.publish("2.0", **{"images": [image("gw")], **options})

    with pytest.raises(AgentError, match=message) as refusal:
        await fetch(device, recipe.id)

    assert refusal.value.exit_code == 1


@pytest.mark.parametrize("recipe_id", ["a" * 12, "2.0"])
async def test_an_unknown_id_points_to_the_list_of_recipes(device, recipe_id):
    with pytest.raises(ConfigError, match="`soup-agent recipes` lists them"):
        await fetch(device, recipe_id)
