"""What a new user must fill in. The loader names only the first keys that it misses."""

from collections.abc import Iterator
from pathlib import Path

from agent.config.source import read_source
from agent.doctor.finding import Finding, Result
from agent.domain.errors import ConfigError

_SHIPPED = {"policy", "socket", "socket_group"}
_STEPS = {
    "gateway_id": (
        Result.FAULT,
        'set gateway_id = "gw-0001", or whatever the server calls this gateway',
    ),
    "modules": (
        Result.FAULT,
        "add a [[modules]] table with that id, a type, a version, and a handler to update it",
    ),
    "trust": (
        Result.FAULT,
        'put the public key that signs your recipes beside the file, and set keys = ["release.pem"]'
        " under [trust]",
    ),
    "server": (
        Result.WARNING,
        "set url under [server], and your credentials under [server.auth]; "
        "without a server, only offline bundles are installed",
    ),
}


def first_steps(path: Path) -> Iterator[Finding]:
    """Nothing if the files set more than the package's do. Blocks."""
    try:
        values = read_source(path).values
    except ConfigError:
        return
    if values.keys() <= _SHIPPED:
        cure = (
            'fill in what follows; the sample has an example of each, behind a "#". '
            "tutorial/first-device.md in the manual (/usr/share/doc/soup-agent) goes through it"
        )
        yield Finding("configuration", Result.FAULT, f"{path} is not filled in yet", cure)
        for key, (result, cure) in _STEPS.items():
            yield Finding("configuration", result, f"{key} is not set", cure)
