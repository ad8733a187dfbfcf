"""Replacing one file."""

import os
import stat

import pytest

from agent.domain.errors import Cause
from tests.handlers.outcomes import assert_failed, assert_succeeded, downloads, fail_health, update
from tests.support.device import NEW, OLD, sh
from tests.support.releases import image
from tests.support.tools import unavailable


@pytest.fixture
def path(device):
    device.add_file("gw")
    return device.path("gw")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("version", [NEW, OLD], ids=["install", "rollback"])
async def test_mode_and_extended_attributes_are_kept(device, server, path, version):
    try:
        os.setxattr(path, "user.role", b"\0main")
    except OSError:
        unavailable("the temporary folder has no extended attributes")
    path.chmod(0o2751)
    if version == OLD:
        fail_health(device)

    await update(device, server, "gw")

    assert (path.read_text(), mode_of(path)) == (version, 0o2751)
    assert os.getxattr(path, "user.role") == b"\0main"


@pytest.mark.system
async def test_the_owner_is_kept_with_the_set_id_bit(device, server, path):
    os.chown(path, 1234, 4321)
    path.chmod(0o4755)

    assert_succeeded(await update(device, server, "gw"))
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 4321, 0o4755)


async def test_a_symlink_stays_and_its_target_is_replaced(device, server, path):
    (device.folder / "link").symlink_to(path.name)
    device.modules["gw"]["path"] = "link"

    assert_succeeded(await update(device, server, "gw"))
    assert (os.readlink(device.folder / "link"), path.read_text()) == (path.name, NEW)


async def test_a_new_file_gets_its_parents_and_the_configured_mode(device, server, path):
    device.modules["gw"] |= {"path": "opt/{id}/app", "mode": "0750"}

    assert_succeeded(await update(device, server, "gw"))

    created = device.folder / "opt/gw/app"
    assert (created.read_text(), mode_of(created)) == (NEW, 0o750)


async def test_rollback_removes_a_new_file_and_only_the_parents_it_made(device, server, path):
    (device.folder / "opt").mkdir()
    device.modules["gw"]["path"] = "opt/vendor/bin/app"
    fail_health(device)

    assert_failed(await update(device, server, "gw"), Cause.HEALTH)
    assert os.listdir(device.folder / "opt") == []


async def test_the_service_is_restarted_after_install_and_after_rollback(device, server, path):
    device.modules["gw"]["restart"] = sh(f"(cat gw.bin; echo) >> trace; grep -q {OLD} gw.bin")

    assert_failed(await update(device, server, "gw"), Cause.INSTALL)
    assert device.trace == [NEW, OLD]


@pytest.mark.parametrize("case", ["alone", "shared", "kept"])
async def test_an_installed_file_shares_its_inode_with_nothing(device, server, path, case):
    device.modules["gw"]["keep_artifact"] = case == "kept"
    if case == "shared":
        device.add_file("twin")

    assert_succeeded(await update(device, server, *device.modules))

    assert set(device.contents().values()) == {NEW}
    assert {device.path(i).stat().st_nlink for i in device.modules} == {1}


async def test_a_folder_or_two_files_are_refused_before_the_download(device, server, path):
    two = image("gw"), image("gw", content=b"more")
    assert_failed(await update(device, server, *two), Cause.DEVICE, "takes one file")

    device.modules["gw"]["path"] = "."
    assert_failed(await update(device, server, "gw"), Cause.DEVICE, "not a regular file")
    assert not downloads(server)
