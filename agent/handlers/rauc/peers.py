"""Whether a connection on loopback is RAUC's. Any local user can read the URL in `ps`."""

import os
import pwd
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc")
_ESTABLISHED = "01"  # a socket that is closing shows as root's
_USUAL_SANDBOX = "nobody"


def may_be_rauc(own_port: int, peer_port: int) -> bool:
    """Blocks."""
    owner = _owner(own_port, peer_port)
    return owner is not None and (owner in (0, os.geteuid()) or owner in _sandbox_users())


def _owner(own_port: int, peer_port: int) -> int | None:
    with (_PROC / "net/tcp").open() as table:
        for _, local, remote, state, _, _, _, uid, *_ in map(str.split, table):
            ends = local, remote, state
            if ends == (_address(peer_port), _address(own_port), _ESTABLISHED):
                return int(uid)
    return None


def _address(port: int) -> str:
    return f"{socket.htonl(socket.INADDR_LOOPBACK):08X}:{port:04X}"


def _sandbox_users() -> Iterator[int]:
    """RAUC fetches through a child, which runs as the `sandbox-user` of its configuration."""
    with suppress(KeyError):  # for an agent in a container, which does not see that child
        yield pwd.getpwnam(_USUAL_SANDBOX).pw_uid
    for process in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            child = _status(process)
            parent = _status(_PROC / child["PPid"][0])
            if parent["Name"] == ["rauc"] and set(parent["Uid"]) == {"0"}:
                yield int(child["Uid"][1])


def _status(process: Path) -> dict[str, list[str]]:
    lines = (process / "status").read_text(errors="replace").split("\n")
    return {name: values.split() for name, _, values in (line.partition(":") for line in lines)}
