"""`status`: what the agent is doing."""

from pathlib import Path
from typing import Any

import click

from agent.cli.outcome import print_plan, title
from agent.cli.output import json_option, print_json, print_line
from agent.config.source import read_source
from agent.store.layout import StateFolder
from agent.store.reading import read_only, read_status


@click.command()
@json_option
@click.pass_obj
def status(config_path: Path, as_json: bool) -> None:
    """Show the open update, the latest one, and reports that wait."""
    with read_only(StateFolder(read_source(config_path).state_dir)) as connection:
        state = read_status(connection)
    if as_json:
        print_json(state)
    else:
        print_status(state)


def print_status(state: dict[str, Any]) -> None:
    def fact(name: str, value: object) -> None:
        if value:
            print_line(f"{name + ':':<13}{value}")

    fact("phase", state["phase"].replace("_", " ") + (" (paused)" if state["paused"] else ""))
    fact("waiting", state["waiting_for"])
    fact("blocked", state["blocked"] and f"{state['blocked']}; see `soup-agent retry`")
    if last := state["last_update"]:
        fact("last update", f"{title(last)} {last['phase']} at {last['finished']}")
        fact("because", last["phase"] != "succeeded" and last["messages"][0])
    fact(
        "undelivered", state["undelivered_reports"] and f"{state['undelivered_reports']} report(s)"
    )
    for parked in state["parked_reports"]:
        fact("parked", parked["reason"])
    if update := state["update"]:
        fact("update", f"{title(update)} ({update['recipe_id']})")
        print_plan(update)
