"""Commands that steer the agent."""

import asyncio
from pathlib import Path

import click

from agent.cli.output import print_line
from agent.daemon.configuration import read_configuration
from agent.daemon.logs import configure_logging
from agent.daemon.once import run_once
from agent.update.activity import Activity


@click.command()
@click.pass_obj
def retry(config_path: Path) -> None:
    """Allow a failed update to be tried again, and lift the block after an inconsistent one."""
    configure_logging()
    config = read_configuration(config_path)
    print_line(asyncio.run(run_once(config, Activity(), lambda agent: agent.steering.retry())))
