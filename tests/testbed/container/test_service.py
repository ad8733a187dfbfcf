"""The units under a real systemd."""

import asyncio

import pytest

from tests.support.device import NEW, OLD
from tests.support.releases import image, offer, statuses

pytestmark = pytest.mark.system
ALL_OLD, ALL_NEW = {"gw": OLD, "pump": OLD}, {"gw": NEW, "pump": NEW}


async def reported(server):
    await server.until(lambda: server.final_reports, 240)
    return statuses(server)


async def start_flashing(gateway, server):
    gateway.write("/opt/slow", "")
    await offer(server, "gw", "pump")
    await gateway.run("systemctl start soup-agent")
    await gateway.until("test -e /opt/flashes")


async def test_a_failed_health_check_rolls_back_and_the_journal_has_fields(gateway, server):
    gateway.write("/opt/unhealthy", "")
    await offer(server, "gw", "pump")
    await gateway.run("systemctl start soup-agent")

    assert await reported(server) == ["ERROR"]
    assert gateway.flashes() == ["begun", "ended"]
    assert gateway.contents() == ALL_OLD
    entries = await gateway.journal()
    assert any(e.get("SOUP_GATEWAY") == "gw" and e["SOUP_EVENT"] == "started" for e in entries)
    assert any(e["PRIORITY"] == "3" and "health check of gw" in e["MESSAGE"] for e in entries)


async def test_it_is_ready_during_an_outage_and_updates_after_it(gateway, server):
    server.outage = True
    await offer(server, image("gw", content=bytes(1 << 20)))
    await gateway.run("systemctl start soup-agent")
    await gateway.until_shown("StatusText", "the last check failed")

    server.inject("cdn", stall_after=1 << 19)
    server.outage = False
    await gateway.until_shown("StatusText", "^downloading: [0-9]+% of 1.0 MiB")
    server.clear_faults()

    assert await reported(server) == ["FINISHED"]
    assert await gateway.show("NRestarts") == "0"


async def test_sigkill_in_a_step_ends_all_new_without_the_network(gateway, server):
    await start_flashing(gateway, server)
    server.outage = True

    await gateway.run("systemctl kill --kill-whom=main --signal=KILL soup-agent")
    await gateway.until("test $(grep -c begun /opt/flashes) = 2")
    gateway.path("/opt/slow").unlink()
    await gateway.until("soup-agent history | grep succeeded")
    server.outage = False

    assert await reported(server) == ["FINISHED"]
    assert gateway.contents() == ALL_NEW
    assert gateway.flashes() == ["begun", "begun", "ended"]


async def test_the_watchdog_spares_a_long_step_and_restarts_a_frozen_agent(gateway, server):
    await gateway.override("soup-agent.service", "[Service]\nWatchdogSec=5s\nRestartSec=500ms\n")
    await start_flashing(gateway, server)
    await gateway.until_shown("StatusText", "^installing: install of pump \\(step")
    await asyncio.sleep(6)
    assert await gateway.show("NRestarts") == "0"

    await gateway.run("systemctl kill --kill-whom=main --signal=STOP soup-agent")
    await gateway.until_shown("NRestarts", "^1$")
    gateway.path("/opt/slow").unlink()

    assert await reported(server) == ["FINISHED"]
    assert gateway.contents() == ALL_NEW
    assert "Watchdog timeout" in await gateway.run("journalctl -u soup-agent")


async def test_a_stop_waits_for_the_running_step_beyond_its_time_out(gateway, server):
    await gateway.override("soup-agent.service", "[Service]\nTimeoutStopSec=2s\n")
    await start_flashing(gateway, server)

    await gateway.run("systemctl stop --no-block soup-agent")
    await asyncio.sleep(3)
    gateway.path("/opt/slow").unlink()
    await gateway.until_shown("ActiveState", "inactive|failed")

    assert await gateway.show("Result") == "success"
    assert gateway.flashes() == ["begun", "ended"]


async def test_a_late_configuration_is_waited_for_and_a_bad_one_fails_a_reload(gateway, server):
    drop_in = "/etc/soup-agent/conf.d/10-site.toml"
    main = gateway.path("/etc/soup-agent/agent.toml")
    text = main.read_text()
    main.unlink()
    await gateway.attempt("systemctl start soup-agent")
    await gateway.until_shown("NRestarts", "^[1-9]")
    main.touch()  # as in the middle of being written
    seen = int(await gateway.show("NRestarts")) + 1
    await gateway.until(f"test $(systemctl show --value -p NRestarts soup-agent) -gt {seen}")
    main.write_text(text, encoding="utf-16")
    await gateway.until_shown("ActiveState", "^active")
    pid = await gateway.show("MainPID")

    gateway.write(drop_in, "colour = 1\n")
    assert (await gateway.attempt("systemctl reload soup-agent")).code != 0
    gateway.write(drop_in, '[[modules]]\nid = "valve"\ntype = "valve"\nversion = "3"\n')
    await gateway.run("systemctl reload soup-agent")

    await server.until(lambda: "valve" in str(server.system_reports), 240)
    assert await gateway.show("MainPID") == pid


async def test_the_timer_replaces_the_daemon_and_finishes_an_update_after_a_boot(gateway, server):
    once = "soup-agent-once"
    await gateway.override("soup-agent.timer", "[Timer]\nRandomizedDelaySec=0\n")
    await start_flashing(gateway, server)
    await gateway.run("systemctl enable soup-agent.timer")
    server.outage = True

    await gateway.power_off()
    await gateway.power_on()
    gateway.path("/opt/slow").unlink()
    await gateway.until_shown("ExecMainStatus", "^75$", once)

    assert gateway.contents() == ALL_NEW
    assert await gateway.show("Result", once) == "success"
    assert await gateway.show("ActiveState") == "inactive"
    assert await gateway.show("NextElapseUSecMonotonic", "soup-agent.timer") != "infinity"
    server.outage = False
    await gateway.run(f"systemctl start {once}")
    assert await reported(server) == ["FINISHED"]
