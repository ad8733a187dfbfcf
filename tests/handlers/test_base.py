import hashlib

import pytest

from agent.domain.handler import Request
from agent.domain.recipe import Digest
from agent.handlers import base

SAME, OTHER = (Digest("sha256", hashlib.sha256(data).hexdigest()) for data in (b"first", b"other"))


@pytest.mark.parametrize(
    ("running", "verdict", "reads"),
    [
        (None, True, 0),
        ((), False, 0),
        ((SAME,), True, 1),
        ((OTHER,), False, 1),
        ((SAME, OTHER), False, 0),
    ],
)
async def test_the_initial_artifact_is_read_only_if_it_may_be_the_way_back(
    running, verdict, reads, tmp_path, monkeypatch
):
    (initial := tmp_path / "initial").write_bytes(b"first")
    hashed, real = [], base.hash_of
    monkeypatch.setattr(base, "hash_of", lambda *given: hashed.append(given) or real(*given))

    assert await base.is_way_back(initial, Request(None, (), tmp_path, False, running)) is verdict
    assert len(hashed) == reads
