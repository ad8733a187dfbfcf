"""After a self-update or a new slot, a later release reads the notes in a work folder.

The fixtures are what the handlers wrote in real updates, with shorter paths. Never regenerate them.
"""

import importlib
import json
import pkgutil
from pathlib import Path

import pytest

import agent.handlers
from agent.handlers.directory.tree import load_tree, save_tree
from agent.store.codec import Codec

FIXTURES = Path(__file__).with_name("fixtures") / "notes-v1"
CODECS = {
    f"{found.name.removeprefix('agent.handlers.')}.{name.strip('_').lower()}": value
    for found in pkgutil.walk_packages(agent.handlers.__path__, "agent.handlers.")
    for name, value in vars(importlib.import_module(found.name)).items()
    if isinstance(value, Codec)
}


def test_each_kind_of_note_has_a_fixture_and_each_fixture_a_reader():
    assert {path.stem for path in FIXTURES.iterdir()} == {*CODECS, "tree"}


@pytest.mark.parametrize("name", CODECS)
def test_a_released_note_opens_whole(name):
    stored, codec = (FIXTURES / f"{name}.json").read_text(), CODECS[name]

    assert_kept(json.loads(stored), json.loads(codec.encode(codec.decode(stored))))


def test_a_released_list_of_a_tree_opens_whole(tmp_path):
    stored, again = FIXTURES / "tree.json", tmp_path / "tree.json"

    save_tree(load_tree(stored), again)

    assert_kept(json.loads(stored.read_text()), json.loads(again.read_text()))


def assert_kept(old, new):
    """A later release may add members."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_kept(value, new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    else:
        assert new == old
