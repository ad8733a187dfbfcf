"""Data on stdout. Whatever a server or a module wrote is shown as plain text."""

import json
from collections.abc import Iterable, Sequence

import click

from agent.domain.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_line(text: str = "") -> None:
    click.echo(printable(text))


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], indent: str = ""
) -> None:
    """One line a row, never wrapped or cut, so that it suits grep as well as the eye."""
    cells = [[heading.upper() for heading in headings]]
    cells += [[printable(str(cell)) for cell in row] for row in rows]
    widths = [min(40, max(map(len, column))) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        click.secho(indent + line.rstrip(), bold=number == 0)
