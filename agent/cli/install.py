"""`install`: update from a bundle."""

import os
from pathlib import Path
from typing import Any

import click

from agent.cli.client import Client, NoDaemonError
from agent.cli.outcome import conclude
from agent.cli.output import json_option, print_json
from agent.cli.progress import work_through_daemon
from agent.config.source import read_source


@click.command()
@click.argument("bundle", type=click.Path(path_type=Path, readable=False))
@json_option
@click.pass_obj
def install(config_path: Path, bundle: Path, as_json: bool) -> None:
    """Install an offline bundle, through the daemon if one runs. Needs no network.

    \b
    Examples:
      soup-agent install /media/usb/2.0.soup
    """
    path = Path(os.path.abspath(bundle))
    client = Client(read_source(config_path).socket)
    try:
        entry = work_through_daemon(client, "/v1/install", {"path": str(path)})
        decision = client.decision
    except NoDaemonError:
        entry, decision = _install_alone(config_path, path)
    if as_json:
        print_json({"update": entry})
    conclude(entry, decision, quiet=as_json)


def _install_alone(config_path: Path, path: Path) -> tuple[dict[str, Any] | None, str | None]:
    from agent.cli.run import work_alone
    from agent.daemon.configuration import read_configuration
    from agent.daemon.logs import configure_logging

    configure_logging()
    return work_alone(read_configuration(config_path), lambda agent: agent.install_bundle(path))
