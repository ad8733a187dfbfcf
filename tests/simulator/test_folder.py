import base64
import hashlib
import json
import os

import pytest

from agent.simulator.folder import serve_folder
from tests.simulator.device import PUMPS, Device, pump

MINIMAL = """{"_recipe": {"name": "Früh"},
 "software": {"version": 1.10, "images": [
  {"filename": "pump.bin", "version": 3.20, "_moduleQuery": "attribute.type==pump"}]}}
"""


@pytest.fixture
def told():
    return []


@pytest.fixture
async def server(tmp_path, told):
    (tmp_path / "pump.bin").write_bytes(b"firmware")
    async with serve_folder(tmp_path, 0, told.append) as folder:
        yield folder.server


async def offered_file(device):
    return await device.read(f"recipes/{(await device.poll(pump()))['recipeId']}/file")


def signed_recipe(id="aB3dE6gH9jK2", content=b"firmware"):
    image = {"filename": "pump.bin", "version": "2", "_moduleQuery": PUMPS, "_url": "files/a"}
    image["sha256"] = hashlib.sha256(content).hexdigest().upper()
    head = {"id": id, "name": "Mine", "published": "2026-03-01T08:00:00Z"}
    return json.dumps({"_recipe": head, "software": {"version": "2", "images": [image]}})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_minimal_recipe_is_completed_however_it_was_saved(
    tmp_path, device, encoding, no_blocking
):
    (tmp_path / "r.json").write_text(MINIMAL, encoding, newline="\r\n")
    document = json.loads(await offered_file(device))
    (image,) = document["software"]["images"]
    assert (document["software"]["version"], image["version"]) == ("1.10", "3.20")
    assert document["_recipe"]["name"] == "Früh"
    assert image["sha256"] == hashlib.sha256(await device.read(image["_url"])).hexdigest()


async def test_a_recipe_with_its_own_signatures_is_served_untouched(tmp_path, device, told):
    file = signed_recipe().encode("utf-8-sig") + b"\r\n"
    (tmp_path / "r.json").write_bytes(file)
    (tmp_path / "r.json.sig").write_bytes(b"\0one")
    (tmp_path / "r.json.next.sig").write_bytes(b"two")
    assert await offered_file(device) == file
    items = (await device.json("recipes/aB3dE6gH9jK2/signatures"))["_embedded"]["items"]
    assert {base64.b64decode(item["signature"]) for item in items} == {b"\0one", b"two"}
    assert await device.read("/files/a") == b"firmware"
    assert not any("note:" in line for line in told)


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ({"r.json": b"{,"}, "line 1, column 2"),
        ({"r.json": b"[]"}, "a recipe is an object"),
        ({"r.json": b'{"sofware": {}}'}, "software is missing"),
        ({"r.json": b'{"software": {"images": 1}}'}, "list of objects"),
        ({"r.json": MINIMAL.encode("latin-1")}, "save it as UTF-8"),
        ({"r.json": MINIMAL.replace("pump.bin", "b.bin").encode()}, "needs the file b.bin"),
        ({"r.json": MINIMAL.replace("pump.bin", "../b").encode()}, "a file beside the recipe"),
        ({"r.json": MINIMAL.encode(), "r.json.sig": b"x"}, "served as it is"),
        ({"r.json": MINIMAL.encode(), "r.json.meta": b'state = "gone"'}, "r.json.meta: state"),
    ],
)
async def test_a_rejection_names_its_cause_once(tmp_path, device, told, files, named):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for _ in range(2):
        assert (await device.poll(pump()))["recipeId"] is None
    (rejection,) = [line for line in told if line.startswith("rejected r.json: ")]
    assert named in rejection


@pytest.mark.parametrize(("id", "named"), [("a" * 12, "has the id"), ("b" * 12, "another file")])
async def test_two_recipes_share_neither_an_id_nor_a_url(tmp_path, device, told, id, named):
    (tmp_path / "a.json").write_text(signed_recipe("a" * 12))
    (tmp_path / "b").mkdir()
    (tmp_path / "b/pump.bin").write_bytes(b"other")
    (tmp_path / "b/r.json").write_text(signed_recipe(id, b"other"))
    assert (await device.poll(pump()))["recipeId"] == "a" * 12
    assert any(line.startswith("rejected b/r.json") and named in line for line in told)


async def test_a_late_file_is_picked_up_and_json_can_be_an_artifact(tmp_path, device, told):
    (tmp_path / "r.json").write_text(MINIMAL.replace("pump.bin", "settings.json"))
    assert (await device.poll(pump()))["recipeId"] is None
    (tmp_path / "settings.json").write_text("{}")
    assert (await device.poll(pump()))["recipeId"]
    assert not any(line.startswith("rejected settings.json") for line in told)


async def test_a_misspelt_key_and_a_wrong_hash_are_pointed_out(tmp_path, device, told):
    extra = f'"_ordre": 1, "sha256": "{"0" * 64}", "filename"'
    (tmp_path / "r.json").write_text(MINIMAL.replace('"filename"', extra))
    assert (await device.poll(pump()))["recipeId"]
    assert "did you mean _order?" in "".join(told)
    assert "another size or sha256" in "".join(told)


async def test_a_failed_recipe_returns_when_it_or_its_artifact_changes(tmp_path, device):
    (tmp_path / "r.json").write_text(MINIMAL)
    for change in (
        lambda: (tmp_path / "pump.bin").write_bytes(b"mended"),
        lambda: os.utime(tmp_path / "r.json", (1e9, 1e9)),
    ):
        await device.report(await device.poll(pump()), "ERROR")
        assert (await device.poll(pump()))["recipeId"] is None
        change()
        assert (await device.poll(pump()))["recipeId"]


async def test_tags_keep_the_action_and_revoking_or_removing_ends_it(tmp_path, device):
    (tmp_path / "r.json").write_text(MINIMAL)
    offer = await device.poll(pump())
    (tmp_path / "r.json.meta").write_text('tags = ["beta"]')
    assert await device.poll(pump()) == offer
    assert (await device.json(f"recipes/{offer['recipeId']}"))["tags"] == ["beta"]
    (tmp_path / "r.json.meta").write_text('state = "REVOKED"')
    assert (await device.poll(pump()))["recipeId"] is None
    (tmp_path / "r.json").unlink()
    assert (await device.json("recipes"))["page"]["totalElements"] == 0
    await device.report(offer, "CANCELED")


async def test_a_restart_keeps_the_keys_and_takes_a_late_report(tmp_path, server, device, http):
    (tmp_path / "r.json").write_text(MINIMAL)
    offer = await device.poll(pump())
    async with serve_folder(tmp_path, 0, print) as folder:
        assert folder.server.public_key_pem == server.public_key_pem
        assert folder.server.client_secret == server.client_secret
        await Device(folder.server, http).report(offer, "FINISHED")
    assert (tmp_path / ".simulator").stat().st_mode & 0o077 == 0
