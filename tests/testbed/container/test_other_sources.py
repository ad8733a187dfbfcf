"""Offline bundles and hawkBit, through the installed package and its service."""

import pytest

from tests.support.bundles import flip, key_pair, release_folder
from tests.support.ddi import DdiServer, chunk
from tests.support.device import NEW, OLD
from tests.testbed.container.gateway import MODULES

pytestmark = pytest.mark.system


async def test_a_gateway_without_a_server_takes_a_bundle_and_refuses_damaged_ones(gateway):
    key_pair(gateway.path("/root/keys"))
    release_folder(gateway.path("/root/release"), {"gw": b"new gateway", "pump": NEW.encode()})
    trust = '[trust]\nkeys = ["/root/keys/public.pem"]\n'
    gateway.write("/etc/soup-agent/agent.toml", f'gateway_id = "gw"\n{trust}{MODULES}')
    await gateway.run("""
        systemctl start soup-agent
        cd /root
        soup-agent bundle create good.soup --from release --sign keys/key.pem
        head -c 3000 good.soup > truncated.soup
        cp good.soup altered.soup
    """)
    flip(gateway.path("/root/altered.soup"), b"new gateway")

    for name in ("truncated", "altered"):
        assert (await gateway.attempt(f"soup-agent install /root/{name}.soup")).code == 1
        assert gateway.contents() == {"gw": OLD, "pump": OLD}
    await gateway.run("soup-agent install /root/good.soup")

    assert gateway.contents() == {"gw": "new gateway", "pump": NEW}
    assert "INVOCATION_ID" in gateway.path("/opt/flasher-environment").read_text()  # the daemon's
    await gateway.run("soup-agent bundle export-reports /root/reports.json")
    assert "FINISHED" in gateway.path("/root/reports.json").read_text().upper()


async def test_the_service_takes_hawkbit_deployments_and_reports_each_outcome(gateway, server):
    async with DdiServer() as hawkbit:
        hawkbit.sleep = "00:00:01"
        tables = hawkbit.configure(gateway.path("/etc/soup-agent"))
        gateway.write_configuration(tables, MODULES)
        good = hawkbit.assign(chunk("gateway", NEW), chunk("pump", NEW))
        await gateway.run("systemctl start soup-agent")
        await server.until(lambda: not good.active, 240)

        gateway.write("/opt/unhealthy", "")
        bad = hawkbit.assign(chunk("gateway", "3.0"), chunk("pump", "3.0"))
        await server.until(lambda: not bad.active, 240)

    assert (good.state, bad.state, hawkbit.violations) == ("finished", "error", [])
    assert gateway.contents() == {"gw": NEW, "pump": NEW}
