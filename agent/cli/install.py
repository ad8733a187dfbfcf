"""`install`: update from a bundle."""

import os
from pathlib import Path

import click

from agent.cli.client import Client, NoDaemonError
from agent.cli.outcome import conclude
from agent.cli.output import json_option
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
    except NoDaemonError:
        _install_alone(config_path, path, as_json)
    else:
        conclude(entry, as_json=as_json)


def _install_alone(config_path: Path, path: Path, as_json: bool) -> None:
    from agent.cli.run import work_alone
    from agent.daemon.bundles import install_bundle
    from agent.daemon.configuration import read_configuration
    from agent.daemon.logs import configure_logging

    configure_logging()
    config = read_configuration(config_path)
    work_alone(config, lambda agent: install_bundle(agent, path), as_json=as_json)
