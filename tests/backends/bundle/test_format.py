"""The bundle file: what other tools make of it, and what damage does to it."""

import hashlib
import io
import json
import os
import subprocess
import tarfile
import tracemalloc
from pathlib import Path

import pytest

from agent.backends.bundle import layout
from agent.backends.bundle.backend import BundleBackend
from agent.backends.bundle.reader import BadBundleError, read_bundle
from agent.config.trust import TrustConfig
from agent.domain.errors import AgentError, ConfigError, UpdateError
from agent.domain.recipe import Artifact, Digest
from agent.release.bundle_writer import Contents, write_bundle
from agent.release.from_folder import gather
from tests.support.bundles import pack, release_folder
from tests.support.tools import require

FIXTURES = Path(__file__).with_name("fixtures")
VERSION_1 = FIXTURES / "version-1.soup"


def quietly(*_):
    pass


async def verified(path):
    bundle = await read_bundle(path)
    await bundle.verify(quietly)
    return bundle


def archive(files):
    return b"".join(
        layout.header(name, len(data)) + data + layout.padding(len(data))
        for name, data in files.items()
    )


def with_manifest(files):
    members = [layout.Member(n, len(d), hashlib.sha256(d).hexdigest()) for n, d in files.items()]
    return archive({layout.MANIFEST: layout.encode_manifest(members), **files}) + layout.END


def unpacked(path):
    with tarfile.open(path) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


async def test_a_version_1_bundle_is_still_read_and_its_signature_holds(no_blocking):
    trust = TrustConfig(keys=[str(FIXTURES / "version-1.pem")])
    backend = BundleBackend(await verified(VERSION_1), trust)

    recipe = await backend.read_recipe(await backend.poll(None))

    assert (recipe.name, recipe.version, len(recipe.images)) == ("Release", "2.0", 3)
    async with backend.open_artifact(recipe.images[0].artifacts[0], 4) as stream:
        assert (stream.offset, await stream.read(), await stream.read()) == (4, b"way 2.0", b"")


def test_the_same_input_gives_the_bytes_of_version_1(tmp_path):
    files = unpacked(VERSION_1)
    folder = release_folder(tmp_path, {"gw": b"gateway 2.0", "a": b"pump 2.0", "b": b"pump 2.0"})
    (folder / "recipe.json").write_bytes(files["recipe.json"])
    (folder / "recipe.json.1.sig").write_bytes(files["recipe.json.1.sig"])

    write_bundle(tmp_path / "again.soup", gather(folder), quietly)

    assert (tmp_path / "again.soup").read_bytes() == VERSION_1.read_bytes()


def test_tar_lists_each_content_once():
    require("tar")
    listing = subprocess.run(["tar", "tf", VERSION_1], capture_output=True, text=True, check=True)

    contents = [f"artifacts/{hashlib.sha256(c).hexdigest()}" for c in (b"gateway 2.0", b"pump 2.0")]
    assert listing.stdout.split() == [
        layout.MANIFEST,
        "recipe.json",
        "recipe.json.1.sig",
        *contents,
    ]
    assert listing.stderr == ""


async def test_no_byte_can_change_unnoticed(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "altered.soup"
    path.write_bytes(data)
    with path.open("r+b", buffering=0) as file:
        # Long runs of zeros are sampled.
        for at in (at for at in range(len(data)) if data[at] or at % 13 == 0):
            os.pwrite(file.fileno(), bytes([data[at] ^ 1 << at % 8]), at)
            with pytest.raises(BadBundleError):
                await verified(path)
            os.pwrite(file.fileno(), data[at : at + 1], at)
    await verified(path)


async def test_a_bundle_cut_anywhere_is_called_truncated(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "cut.soup"
    for size in (*range(0, len(data), 128), len(data) - 1):
        path.write_bytes(data[:size])
        with pytest.raises(BadBundleError, match="is truncated"):
            await read_bundle(path)


async def test_a_newer_version_is_refused_by_name(tmp_path):
    manifest = json.dumps({"format": "soup-bundle", "version": 2, "parts": []}).encode()
    (path := tmp_path / "new.soup").write_bytes(archive({layout.MANIFEST: manifest}))

    with pytest.raises(BadBundleError, match=r"format version 2.*use a newer soup-agent"):
        await read_bundle(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda files: files.popitem(), "lacks a.img"),
        (lambda f: f.update({f"artifacts/{hashlib.sha256().hexdigest()}": b""}), "does not name"),
        (lambda files: files.update({"../notes": b"x"}), "is not valid"),
        (lambda files: files.pop("recipe.json"), "is not valid"),
        (lambda files: files.clear(), "is not valid"),
    ],
)
async def test_a_bundle_holds_what_its_recipe_names_and_no_more(tmp_path, edit, message):
    files = unpacked(VERSION_1)
    del files[layout.MANIFEST]
    edit(files)
    (path := tmp_path / "odd.soup").write_bytes(with_manifest(files))

    with pytest.raises(BadBundleError, match=message):
        await read_bundle(path)


async def test_a_pipe_a_folder_or_nothing_is_wrong_usage(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", tmp_path, tmp_path / "missing"):
        with pytest.raises(ConfigError):
            await read_bundle(path)


async def test_a_member_past_8_gib_is_found_by_tar_and_by_the_reader(tmp_path):
    require("tar")
    size, sha256 = 2**33 + 512, "ab" * 32
    image = {"filename": "big", "version": "2", "sha256": sha256, "_url": "x"}
    software = {"version": "2", "images": [image | {"_moduleQuery": "attribute.id==gw"}]}
    recipe = json.dumps({"_recipe": {"id": "a" * 12}, "software": software}).encode()
    big = layout.Member(layout.artifact_name(sha256), size, sha256)
    members = [layout.Member("recipe.json", len(recipe), hashlib.sha256(recipe).hexdigest()), big]
    with (path := tmp_path / "sparse.soup").open("wb") as file:
        file.write(
            archive({layout.MANIFEST: layout.encode_manifest(members), "recipe.json": recipe})
        )
        file.write(layout.header(big.name, size))
        file.seek(size - 3, io.SEEK_CUR)
        file.write(b"end" + layout.END)

    assert str(size) in subprocess.check_output(["tar", "tvf", path], text=True)
    bundle = await read_bundle(path)
    async with bundle.open(bundle.artifacts[0], size - 3) as stream:
        assert await stream.read() == b"end"


async def test_memory_does_not_grow_with_an_artifact(tmp_path):
    folder = release_folder(tmp_path / "release", {"gw": b""})
    os.truncate(folder / "gw.img", 32 * 2**20)
    tracemalloc.start()
    try:
        await verified(pack(folder))
        assert tracemalloc.get_traced_memory()[1] < 6 * 2**20
    finally:
        tracemalloc.stop()


def test_a_file_that_changes_while_it_is_packed_leaves_the_old_bundle(tmp_path):
    folder = release_folder(tmp_path / "release", {"gw": b"first"})
    path, contents = pack(folder), gather(folder)
    old = path.read_bytes()
    (folder / "gw.img").write_bytes(b"other")

    with pytest.raises(AgentError, match="changed while it was packed"):
        write_bundle(path, Contents(contents.recipe_file, (b"new",), contents.files), quietly)

    assert path.read_bytes() == old
    assert sorted(tmp_path.iterdir()) == [folder, path]


async def test_deltas_are_neither_packed_nor_offered_nor_served(tmp_path):
    folder = release_folder(tmp_path / "release", {"gw": b"new"})
    recipe = json.loads((folder / "recipe.json").read_text())
    delta = {"from": "1" * 64, "sha256": "2" * 64, "url": "/patch"}
    recipe["software"]["images"][0]["_deltas"] = [delta]
    (folder / "recipe.json").write_text(json.dumps(recipe))

    bundle = await verified(pack(folder))

    assert [artifact.deltas for artifact in bundle.artifacts] == [()]
    patch = Artifact("gw.img.delta", None, Digest("sha256", "2" * 64), "/patch")
    with pytest.raises(UpdateError, match=r"does not hold gw\.img\.delta"):
        async with BundleBackend(bundle, TrustConfig(allow_unsigned=True)).open_artifact(patch, 0):
            pass
