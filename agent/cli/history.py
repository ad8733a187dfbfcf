"""`history`: past updates."""

from pathlib import Path

import click

from agent.cli.client import Client, NoDaemonError
from agent.cli.outcome import title
from agent.cli.output import json_option, print_json, print_line, print_table
from agent.config.source import read_source
from agent.store.reading import read_history, read_state


@click.command()
@json_option
@click.pass_obj
def history(config_path: Path, as_json: bool) -> None:
    """List past updates, the latest first.

    \b
    Examples:
      soup-agent history
      soup-agent history --json | jq '.[0].modules'
    """
    source = read_source(config_path)
    try:
        entries = Client(source.socket).get("/v1/history")
    except NoDaemonError:
        entries = read_state(source.state_dir, read_history)
    if as_json:
        print_json(entries)
    elif entries:
        rows = [
            (e["finished"], title(e), e["recipe_id"], e["phase"], e["messages"][0]) for e in entries
        ]
        print_table(["finished", "recipe", "id", "outcome", "detail"], rows)
    else:
        print_line("no update yet")
