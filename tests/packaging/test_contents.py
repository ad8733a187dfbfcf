"""What goes into the packages. The container testbed builds and installs them."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from agent.cli.main import COMMANDS
from agent.daemon.configuration import read_configuration
from agent.domain.versions import compare_versions
from tests.support.tools import require

ROOT = Path(__file__).parents[2]
PACKAGING = ROOT / "packaging"


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    folder = tmp_path_factory.mktemp("described")
    subprocess.run([sys.executable, PACKAGING / "describe_commands.py", folder], check=True)
    return folder


def test_the_configuration_is_empty_as_shipped_and_valid_with_its_examples(tmp_path):
    shipped = (PACKAGING / "agent.toml").read_text()
    (tmp_path / "agent.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", shipped))
    (tmp_path / "conf.d").mkdir()
    shutil.copy(PACKAGING / "00-package.toml", tmp_path / "conf.d")

    config = read_configuration(tmp_path / "agent.toml")

    assert tomllib.loads(shipped) == {}
    assert [module.type for module in config.modules] == ["gateway", "soup-agent", "pump"]
    assert config.socket_path == Path("/run/soup-agent/control.sock")


def test_the_pinned_wheels_meet_the_bounds_of_the_project():
    pins = dict(re.findall(r"(?m)^(\w+)==(\S+)", (PACKAGING / "wheels.lock").read_text()))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        name, lowest = re.match(r"(\w+)>=([\d.]+)", requirement).groups()
        assert compare_versions(pins[name], lowest) >= 0, "run packaging/lock.sh"


def test_the_daemon_and_the_timed_run_have_the_same_limits():
    def limits(unit):
        return (ROOT / "systemd" / unit).read_text().split("SyslogIdentifier")[1].split("[")[0]

    assert limits("soup-agent.service").strip() == limits("soup-agent-once.service").strip()


def test_the_man_page_has_every_command(described):
    page = (described / "soup-agent.1").read_text().replace("\\-", "-")
    assert set(re.findall(r"(?m)^\.SS soup-agent (\w+)", page)) == set(COMMANDS)
    assert "--dry-run" in page


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("hi", ["history"]),
        ("--config my.toml run --o", ["--once"]),
        ("run --log-format j", ["json"]),
        ("--config hi", []),
    ],
)
def test_bash_completes_commands_options_and_choices(described, typed, offered):
    script = """. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _soup_agent; echo "${COMPREPLY[@]}" """
    argv = [require("bash"), "-c", script, described / "bash/soup-agent", "soup-agent"]
    done = subprocess.run([*argv, *typed.split()], capture_output=True, text=True, check=True)
    assert done.stdout.split() == offered


def test_an_unknown_target_is_refused_before_anything_is_built(tmp_path):
    environment = {"PATH": "/usr/bin:/bin", "PYTHON": sys.executable, "DIST": str(tmp_path)}
    argv = ["sh", PACKAGING / "build.sh", "debian13", "debian11"]
    done = subprocess.run(argv, env=environment, capture_output=True, text=True)
    assert done.returncode == 2
    assert "unknown target debian11" in done.stderr
    assert not list(tmp_path.iterdir())
