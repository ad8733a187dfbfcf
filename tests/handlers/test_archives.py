"""Which archives the directory handler takes, and what it makes of them."""

import bz2
import gzip
import io
import lzma
import os
import stat
import subprocess
import tarfile
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.domain.errors import StepError
from agent.handlers.directory.tree import Limits, difference, load_tree, save_tree, survey, unpack
from agent.host.files import remove
from tests.handlers.archives import Member, folder, hard_link, symlink, tar_of, texts_in, zip_of

ROOMY = Limits(10**7, 1000)
APP = (
    Member("bin/run", "#!/bin/sh", mode=0o4755),
    folder("private", 0o500),
    Member("private/key", "é", mode=0o600),
    symlink("private/run", "../bin/run"),
    symlink("later", "not/there/yet"),
)
FORMATS = {
    "tar": tar_of(*APP),
    "gz": gzip.compress(tar_of(*APP), mtime=0),
    "xz": lzma.compress(tar_of(*APP)),
    "bz2": bz2.compress(tar_of(*APP)),
    "zip": zip_of(*APP),
}


def unpacked(scratch, data, limits=ROOMY):
    archive, top = scratch / "named.wrongly", scratch / "top"
    archive.write_bytes(data)
    save_tree(survey(archive, limits), scratch / "tree.json")
    tree = load_tree(scratch / "tree.json")
    unpack(archive, tree, top, None)
    assert difference(tree, top) is None
    return top


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_is_told_by_content_and_keeps_modes_and_links(tmp_path, kind):
    top = unpacked(tmp_path, FORMATS[kind])

    assert texts_in(top) == {m.name: m.content for m in APP if m.content}
    modes = [mode_of(top / name) for name in ("bin", "bin/run", "private", "private/key")]
    assert modes == [0o755, 0o4755, 0o500, 0o600]


def test_what_gnu_tar_makes_of_hard_links_holes_and_odd_names_comes_back(tmp_path):
    source = tmp_path / "source"
    (deep := source / ("long" * 40) / ("name" * 40)).mkdir(parents=True)
    (deep / os.fsdecode(b"caf\xe9")).write_text("latin")
    with (source / "holes").open("wb") as file:
        file.seek(1 << 20)
        file.write(b"end")
    os.link(source / "holes", source / "twin")
    os.utime(source / "holes", (1234, 1234))

    top = unpacked(tmp_path, subprocess.check_output(["tar", "-cS", "-C", source, "."]))

    assert texts_in(top) == texts_in(source)
    assert (top / "twin").samefile(top / "holes")
    assert (top / "holes").stat().st_mtime == 1234


def test_a_zip_from_windows_gets_folders_and_usual_modes(tmp_path):
    entry, data = zipfile.ZipInfo("lib\\größe"), io.BytesIO()
    entry.create_system = 0
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(entry, "x")

    assert mode_of(unpacked(tmp_path, data.getvalue()) / "lib/größe") == 0o644


REFUSED = {
    "dots": ([Member("a/../../x")], "outside the tree"),
    "absolute": ([Member("/x")], "outside the tree"),
    "absolute link": ([symlink("a", "/x")], "leads outside"),
    "link upwards": ([symlink("a/b", "../../x")], "leads outside"),
    "link out and in": ([symlink("a", "../top/b")], "leads outside"),
    "chain": ([symlink("c", "a/b/.."), symlink("a/b", "..")], "leads outside"),
    "circle": ([symlink("a", "b"), symlink("b", "a")], "circle"),
    "through a link": ([folder("d"), symlink("a", "d"), Member("a/x")], "through a symlink"),
    "link over a folder": ([Member("a/x"), symlink("a", "b")], "twice"),
    "file over a link": ([symlink("a", "b"), Member("./a")], "twice"),
    "pipe": ([Member("a", type=tarfile.FIFOTYPE)], "special file"),
    "too deep": ([Member("a/" * 200 + "x")], "too deep"),
}
REFUSED_IN_TAR = {
    "device": ([Member("a", type=tarfile.BLKTYPE)], "special file"),
    "hard link out": ([hard_link("a", "../x")], "hard link"),
    "absolute hard link": ([Member("x"), hard_link("a", "/x")], "hard link"),
    "hard link to a link": ([symlink("d/l", "../x"), hard_link("a", "d/l")], "hard link"),
    "huge header": ([Member("n" * 2**21)], "header is larger"),
}


@pytest.mark.parametrize(
    ("pack", "case"),
    [(tar_of, case) for case in REFUSED | REFUSED_IN_TAR] + [(zip_of, case) for case in REFUSED],
)
def test_an_unsafe_member_is_refused_before_anything_is_written(tmp_path, pack, case):
    members, reason = (REFUSED | REFUSED_IN_TAR)[case]

    with pytest.raises(StepError, match=reason):
        unpacked(tmp_path, pack(Member("first"), *members))

    assert os.listdir(tmp_path) == ["named.wrongly"]


@pytest.mark.parametrize("pack", [tar_of, zip_of])
def test_limits_count_all_files_and_implied_folders(tmp_path, pack):
    data = pack(Member("a/b", "12345"), Member("c", "12345"))

    with pytest.raises(StepError, match="more than 9 bytes; raise max_unpacked_size"):
        unpacked(tmp_path, data, Limits(9, 3))
    with pytest.raises(StepError, match="more than 2 members; raise max_members"):
        unpacked(tmp_path, data, Limits(10, 2))
    assert len(texts_in(unpacked(tmp_path, data, Limits(10, 3)))) == 2


@pytest.mark.parametrize(
    "data",
    [b"", b"text", FORMATS["tar"][:1024], FORMATS["gz"][:-4], FORMATS["zip"][:-30]],
    ids=["empty", "text", "tar cut between members", "gz without its end", "zip cut"],
)
def test_what_is_no_whole_archive_is_refused(tmp_path, data):
    with pytest.raises(StepError, match="is not a whole tar"):
        unpacked(tmp_path, data)


@settings(max_examples=300)
@given(st.sampled_from(sorted(FORMATS)), st.integers(0, 3000), st.binary(min_size=1, max_size=4))
def test_any_damage_gives_a_tree_or_our_own_error(tmp_path, kind, place, noise):
    data = bytearray(FORMATS[kind])
    place %= len(data)
    data[place : place + len(noise)] = noise
    (tmp_path / "archive").write_bytes(data)
    try:
        tree = survey(tmp_path / "archive", ROOMY)
    except StepError:
        return
    assert not any(name.startswith("/") or ".." in name.split("/") for name in tree)


NAMES = st.lists(st.sampled_from("ab"), min_size=1, max_size=3).map("/".join)
TARGETS = st.lists(st.sampled_from(["a", "b", ".", ".."]), min_size=1, max_size=4).map("/".join)


@settings(max_examples=150)
@given(st.lists(st.builds(symlink, NAMES, TARGETS), min_size=2, max_size=3))
def test_links_that_are_accepted_really_stay_inside(tmp_path, links):
    remove(tmp_path / "top")
    try:
        top = unpacked(tmp_path, tar_of(*links)).resolve()
    except StepError:
        return
    assert all((top / link.name).resolve().is_relative_to(top) for link in links)
