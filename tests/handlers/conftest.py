import os

import pytest

pytest.register_assert_rewrite("tests.handlers.outcomes")


@pytest.fixture(autouse=True)
def _no_global_sync(monkeypatch):
    """It would wait for every other program's writes, and no test here cuts the power."""
    monkeypatch.setattr(os, "sync", lambda: None)
