"""`check`: look for an update now, or show what one would do."""

import asyncio
from pathlib import Path
from typing import Any

import click

from agent.cli.outcome import print_plan
from agent.cli.output import json_option, print_json, print_line
from agent.cli.run import work_alone
from agent.daemon.configuration import read_configuration
from agent.daemon.inspection import preview_recipes
from agent.daemon.logs import configure_logging


@click.command()
@click.option("--dry-run", is_flag=True, help="Show why each recipe fits or not; change nothing.")
@json_option
@click.pass_obj
def check(config_path: Path, dry_run: bool, as_json: bool) -> None:
    """Check for an update now, and install it as far as policy allows.

    \b
    Examples:
      soup-agent check
      soup-agent check --dry-run
    """
    configure_logging()
    config = read_configuration(config_path)
    if not dry_run:
        work_alone(config, lambda agent: agent.updater.check(), as_json=as_json)
        return
    recipes = asyncio.run(preview_recipes(config))
    if as_json:
        print_json({"recipes": recipes})
    else:
        _print_preview(recipes, local=bool(config.server and config.server.selection == "local"))


def _print_preview(recipes: list[dict[str, Any]], *, local: bool) -> None:
    for recipe in recipes:
        verdict = recipe["reason"] if recipe["fits"] else f"not installable: {recipe['reason']}"
        print_line(f"{recipe['name']} ({recipe['id']}): {verdict}")
        if recipe["plan"] and recipe["plan"]["modules"]:
            print_plan(recipe["plan"])
        print_line()
    if not any(recipe["fits"] for recipe in recipes):
        print_line("No recipe fits this system." if recipes else "The server lists no recipe.")
    else:
        chooser = "The latest one that fits" if local else "The one that the server offers"
        print_line(f"{chooser} would be installed. Nothing was changed.")
