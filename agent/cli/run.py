"""`run`: the daemon, or one round."""

import sys
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import click

from agent.cli.outcome import conclude
from agent.cli.progress import showing_progress
from agent.config.model import Config
from agent.daemon.assembly import Agent
from agent.daemon.configuration import configuration_to_start_with, read_configuration
from agent.daemon.logs import FORMATS, LEVELS, configure_logging
from agent.daemon.once import run_once
from agent.daemon.surroundings import check_files
from agent.daemon.systemd import passed_socket
from agent.domain.outcome import Entry
from agent.host.heap import share_one_heap
from agent.host.loop import run_loop
from agent.update.activity import Activity


@click.command()
@click.option("--once", is_flag=True, help="Finish open work, check, install, report, and exit.")
@click.option("--log-level", type=click.Choice(LEVELS), default="info", show_default=True)
@click.option("--log-format", type=click.Choice(FORMATS), default="auto", show_default=True)
@click.pass_obj
def run(config_path: Path, once: bool, log_level: str, log_format: str) -> None:
    """Run the daemon. SIGTERM stops it at a safe point; SIGHUP reloads the configuration.

    \b
    Examples:
      soup-agent run
      soup-agent --config agent.toml run --once
    """
    share_one_heap()
    configure_logging(log_level, log_format)
    config = configuration_to_start_with(config_path)
    if once:
        entry, _ = check_alone(config, bars=log_format != "json")
        conclude(entry, None)  # the log has just said why
    else:
        from agent.daemon.service import Daemon
        from agent.daemon.sleep import EXIT_ASLEEP

        daemon = Daemon(config_path, config, Activity(), passed_socket(config.socket_path))
        if run_loop(daemon.serve()):
            sys.exit(EXIT_ASLEEP)


def check_alone(config: Config, *, bars: bool = True) -> tuple[Entry | None, str | None]:
    """A round that had to do without a valid configuration is followed by one that needs it."""
    makeshift = False

    async def check(agent: Agent) -> Entry | None:
        nonlocal makeshift
        makeshift = agent.makeshift
        return await agent.check()

    entry, decision = work_alone(config, check, bars=bars)
    if makeshift:
        config = read_configuration(config.source.path)
        run_loop(check_files(config))
        later, decision = work_alone(config, Agent.check, bars=bars)
        entry = later or entry
    return entry, decision


def work_alone(
    config: Config,
    work: Callable[[Agent], Coroutine[Any, Any, Entry | None]],
    *,
    bars: bool = True,
) -> tuple[Entry | None, str | None]:
    """Do a round in this process, with progress. Gives the update that ended, and the decision."""
    activity = Activity()
    with showing_progress(activity, enabled=bars):
        return run_loop(run_once(config, activity, work)), activity.decision
