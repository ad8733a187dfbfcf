"""The choice of log format. The container testbed reads the fields from a real journal."""

import json
import os
import re
import sys

import pytest
import structlog

from agent.daemon.logs import configure_logging
from agent.host.logs import log


@pytest.fixture
def logged(capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "systemd.journal", None)
    before = structlog.get_config()

    def log_once(style, *, journal_is_stderr):
        stream = os.fstat(2)
        inode = stream.st_ino + (not journal_is_stderr)
        monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{inode}")
        configure_logging("info", style)
        log.warning("no answer", module="pump\n<0>7")
        return capfd.readouterr().err

    yield log_once
    structlog.configure(**before)


def test_without_the_library_the_journal_gets_lines_with_a_priority(logged):
    assert logged("auto", journal_is_stderr=True) == '<4>no answer  module="pump <0>7"\n'


def test_an_inherited_journal_variable_does_not_take_logs_from_a_terminal(logged):
    assert re.match(r"\d\d:\d\d:\d\d warning no answer", logged("auto", journal_is_stderr=False))


def test_json_is_json_under_systemd_too(logged):
    assert json.loads(logged("json", journal_is_stderr=True))["event"] == "no answer"
