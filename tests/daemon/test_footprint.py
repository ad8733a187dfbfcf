"""What a daemon leaves unloaded. The memory that this saves is measured in the benchmarks."""

import os
import subprocess
import sys

import pytest

UNUSED = ("rich", "cryptography", "aiohttp.web", "tarfile", "agent.simulator", "agent.handlers.deb")


async def test_idle_daemon_with_file_modules_loads_nothing_else(device, server):
    device.add_file("gw")
    async with device.daemon(command=(sys.executable, "-v", "-m", "agent")):
        await server.until(lambda: server.system_reports)
    assert "import 'agent.handlers.file'" in device.log
    assert [name for name in UNUSED if f"import '{name}'" in device.log] == []


@pytest.mark.parametrize("setting", [{}, {"SSL_CERT_FILE": "/etc/own.pem"}])
def test_importing_aiohttp_leaves_the_choice_of_certificates_as_it_was(setting):
    env = {name: value for name, value in os.environ.items() if name != "SSL_CERT_FILE"} | setting
    script = "import os, agent.host.http.library; print(os.environ.get('SSL_CERT_FILE'))"
    printed = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert printed == f"{setting.get('SSL_CERT_FILE')}\n"
