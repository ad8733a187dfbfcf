"""What a released daemon has left behind, beside its database."""

import json
import os
import socket
from dataclasses import asdict
from pathlib import Path

from agent.daemon.configuration import configuration_to_start_with
from agent.daemon.sleep import Sleeper

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_kept_configuration_of_version_1_stands_in_for_a_broken_one(tmp_path):
    kept = (FIXTURES / "configuration-v1.json").read_text("utf-8")
    (work := tmp_path / "state/work/uuid").mkdir(parents=True)
    (work / "configuration.json").write_text(
        kept.replace("/etc/soup-agent", str(tmp_path)), "utf-8"
    )
    (tmp_path / "agent.toml").write_text('state_dir = "state"\nbroken')

    config = configuration_to_start_with(tmp_path / "agent.toml")

    assert config.stands_in
    assert [module.id for module in config.declared_modules] == ["gw", "pump"]
    assert list(config.trust.keys) == [tmp_path / "schlüssel.pem"]


def test_a_pause_of_version_1_is_read_and_written_as_it_was(tmp_path):
    _, members = json.loads((FIXTURES / "pause-v1.json").read_text())
    note = tmp_path / "control.sock.pause"
    with socket.socket(socket.AF_UNIX) as listener:
        stored = [os.fstat(listener.fileno()).st_ino, members]
        note.write_text(json.dumps(stored))
        sleeper = Sleeper(listener, tmp_path / "control.sock")

    sleeper.asleep = sleeper.take_note()
    sleeper.leave_note()

    assert asdict(sleeper.asleep).items() >= members.items()
    # With a new member, an agent that has come back would poll early.
    assert json.loads(note.read_text()) == stored
