"""`bundle create` and `bundle inspect`, through the real command."""

import asyncio
import os
import random
import tarfile

import pytest

from agent.backends.bundle.reader import read_bundle
from tests.support.bundles import flip, key_pair, pack, release_folder
from tests.support.device import AGENT, Result
from tests.support.releases import image


async def unconfigured(*arguments):
    environment = {k: v for k, v in os.environ.items() if k != "SOUP_AGENT_CONFIG"}
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *AGENT, "bundle", *arguments, stdout=pipe, stderr=pipe, env=environment
    )
    stdout, stderr = await process.communicate()
    return Result(process.returncode, stdout.decode(), stderr.decode())


@pytest.fixture
def folder(tmp_path):
    return release_folder(tmp_path / "release", {"gw": b"new gateway"})


async def test_a_folder_is_packed_signed_and_inspected_with_no_configuration(tmp_path, folder):
    (private, public), path = key_pair(tmp_path), tmp_path / "new.soup"

    assert (await unconfigured("create", path, "--from", folder, "--sign", private)).code == 0

    result = await unconfigured("inspect", path, "--key", public, "--json")
    assert (result.code, result.json["ok"], result.json["signature"]) == (0, True, "valid")
    assert result.json["bundle"]["images"][0]["files"][0]["size"] == len(b"new gateway")


async def test_inspect_says_when_it_has_no_key_and_checks_the_hashes_anyway(device, server, folder):
    path = pack(folder, server.signer)
    device.settings["trust"] = None

    result = await device.cli("bundle", "inspect", path)
    assert result.code == 0
    assert "signature: NOT CHECKED" in result.stdout
    assert "gw.img" in result.stdout

    flip(path, b"new gateway")
    result = await device.cli("bundle", "inspect", path, "--json")
    assert (result.code, result.json["ok"], result.json["hashes"]) == (1, False, "invalid")


async def test_inspect_refuses_a_signer_that_the_configuration_does_not_trust(device, folder):
    (folder / "recipe.json").write_bytes((await read_bundle(pack(folder))).recipe_file)
    (folder / "recipe.json.sig").write_bytes(bytes(64))

    result = await device.cli("bundle", "inspect", pack(folder))

    assert result.code == 1
    assert "signature: NOT VALID" in result.stdout


async def test_a_download_from_the_server_resumes_and_keeps_the_signed_bytes(
    device, server, tmp_path
):
    content, path = random.Random(1).randbytes(300_000), tmp_path / "out" / "new.soup"
    path.parent.mkdir()
    images = [image("gw", content=content), image("pump", content=content)]
    recipe = await server.publish("2.0", images)
    server.inject("cdn", drop_after=200_000)
    server.inject("cdn", status=503, times=None)
    create = ("bundle", "create", path, "--recipe", recipe.id)

    assert (await device.cli(*create)).code == 75
    assert not path.exists()
    server.clear_faults()
    assert (await device.cli(*create)).code == 0

    assert server.requests_to("cdn")[-1].status == 206
    assert list(path.parent.iterdir()) == [path]
    with tarfile.open(path) as tar:
        files = [tar.extractfile(member).read() for member in tar]
    assert files[1:] == [recipe.file, recipe.signatures["simulator"], content]
    assert server.system_reports == []
