"""A real tinyproxy on loopback that asks for a password."""

from contextlib import contextmanager

from tests.support.daemons import free_port, listening
from tests.support.tools import require


@contextmanager
def tinyproxy(folder, user, password):
    """Yields HOST:PORT. The requests that it sees are in `proxy.log` in the folder."""
    program, port = require("tinyproxy"), free_port()
    (folder / "tinyproxy.conf").write_text(
        f"Listen 127.0.0.1\nPort {port}\nAllow 127.0.0.1\nTimeout 60\nMaxClients 32\n"
        f"LogLevel Connect\nBasicAuth {user} {password}\n"
    )
    with listening([program, "-d", "-c", folder / "tinyproxy.conf"], port, folder / "proxy.log"):
        yield f"127.0.0.1:{port}"
