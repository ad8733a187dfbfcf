"""`modules`: the inventory."""

import asyncio
from pathlib import Path

import click

from agent.cli.output import json_option, print_json, print_table
from agent.daemon.configuration import read_configuration
from agent.daemon.inspection import list_things
from agent.daemon.logs import configure_logging

_OWN = ("id", "type", "version")


@click.command()
@json_option
@click.pass_obj
def modules(config_path: Path, as_json: bool) -> None:
    """List the gateway and its modules, with the versions that they run."""
    configure_logging()
    things = asyncio.run(list_things(read_configuration(config_path)))
    if as_json:
        print_json({"items": things})
        return
    rows = []
    for attributes in (thing["attributes"] for thing in things):
        others = " ".join(f"{key}={value}" for key, value in attributes.items() if key not in _OWN)
        rows.append([*(attributes[key] for key in _OWN), others])
    print_table([*_OWN, "attributes"], rows)
