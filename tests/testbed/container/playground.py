"""A gateway with the agent and the simulator running, and a shell on it."""

import asyncio
import os
import signal
import tempfile
from pathlib import Path

from tests.testbed.container.gateway import AGENT_MODULE, MODULES, TARGETS, Gateway
from tests.testbed.images import container_image
from tests.testbed.namespaces import private_network
from tests.testbed.packages import package

_SIMULATOR = """[Service]
ExecStart=/usr/bin/soup-agent simulator /srv/recipes
Environment=LANG=C.UTF-8

[Install]
WantedBy=multi-user.target
"""
_EXAMPLE = """{"software": {"version": "2.0", "images": [
  {"filename": "pump.bin", "_moduleQuery": "attribute.type==pump"}]}}
"""
_WELCOME = """
This gateway has no network but its own loopback. Leaving the shell removes it.

  /etc/soup-agent/agent.toml             its modules; then: systemctl reload soup-agent
  /srv/recipes                           what the simulator serves
  cp /root/example/* /srv/recipes        update the pump
  touch /opt/unhealthy                   make the next update fail and roll back
  soup-agent status; soup-agent history
  journalctl -f -u 'soup-*'              the agent's log, and the reports that the simulator gets
"""


async def play(release, recipes):
    image = container_image(release)
    source = str(recipes.absolute()).replace("\\", "\\\\").replace(":", "\\:") if recipes else None
    options = [f"--bind={source}:/srv/recipes"] if source else []
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGHUP):
        loop.add_signal_handler(number, asyncio.current_task().cancel)
    with tempfile.TemporaryDirectory(prefix="soup-testbed-") as folder, private_network():
        async with Gateway(Path(folder), [image], options) as gateway:
            await _set_up(gateway, release)
            print(_WELCOME, flush=True)
            while await _shell_ends_in_shutdown(gateway):
                print("\nThe gateway is shutting down.", flush=True)
                await gateway.until("systemctl is-system-running | grep -E 'running|degraded'")


async def _shell_ends_in_shutdown(gateway):
    terminal = f"--setenv=TERM={os.environ.get('TERM', 'dumb')}"
    command = ("systemd-run", "--quiet", "--pty", "--pipe", "--wait", "--collect", "--uid=root")
    shell = await asyncio.create_subprocess_exec(*gateway.entering(*command, terminal, "bash"))
    await shell.wait()
    try:
        state = await gateway.attempt("systemctl is-system-running")
    except ProcessLookupError:
        return True
    return state.stdout not in ("running", "degraded")


async def _set_up(gateway, release):
    await gateway.install(package(TARGETS[release]))
    gateway.write("/etc/systemd/system/soup-simulator.service", _SIMULATOR)
    gateway.write("/root/example/pump.bin", "2.0")
    gateway.write("/root/example/recipe.json", _EXAMPLE)
    await gateway.run("systemctl enable --now soup-simulator")
    await gateway.until("journalctl -u soup-simulator | grep 'Serving the Install API'")
    tables = await gateway.run("cat /srv/recipes/.simulator/server.toml")
    gateway.write_configuration(f"{tables}\n", MODULES + AGENT_MODULE, poll_interval="5s")
    await gateway.run("systemctl start soup-agent")
