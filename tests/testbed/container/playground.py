"""A gateway with the agent and the simulator running, and a shell on it."""

import asyncio
import os
import signal
import sys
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
            loop.add_signal_handler(signal.SIGINT, lambda: None)  # it is meant for the shell
            terminal = f"TERM={os.environ.get('TERM', 'dumb')}"
            while True:
                shell = await asyncio.create_subprocess_exec(*gateway.entering(terminal, "bash"))
                code = await shell.wait()
                if code != -signal.SIGKILL or not sys.stdin.isatty():
                    return code
                print("\nThe gateway is rebooting.", flush=True)
                await gateway.until("systemctl is-active multi-user.target")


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
