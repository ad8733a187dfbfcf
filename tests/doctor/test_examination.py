import os
import re
import shutil
import ssl
import time
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from agent.doctor.examination import examine
from agent.doctor.finding import exit_code
from tests.support.device import sh
from tests.support.releases import offer
from tests.support.scripted_http import answer, portal, scripted_server

ROUTE = "/api/install/v1"


@pytest.fixture(autouse=True)
def _modules(device):
    device.add_file("gw")
    device.add_command("pump")


async def findings_of(device):
    return [finding async for finding in examine(device.write_config())]


async def trouble_of(device):
    """The exit code, and a line for each finding that makes it."""
    findings = await findings_of(device)
    bad = [finding for finding in findings if finding.result in ("fault", "network")]
    assert all(finding.cure for finding in bad)
    return exit_code(findings), [f"{f.check}: {f.message}; {f.cure}" for f in bad]


def use_token_file(device, url):
    (device.folder / "token").write_text("token")
    device.settings["server"] = {"url": url, "auth": {"token_file": "token"}}


async def test_a_sound_device_passes_and_nothing_is_changed(device, server):
    await offer(server, "gw")
    device.write_config()
    before = sorted(device.folder.rglob("*"))

    result = await device.cli("doctor", "--json")

    assert (result.code, result.json["ok"], result.stderr) == (0, True, "")
    passed = {f["check"] for f in result.json["findings"] if f["result"] == "ok"}
    assert passed >= {"configuration", "keys", "permissions", "space", "clock", "inventory"}
    assert passed >= {"handlers", "connection", "token", "routes", "recipes"}
    assert sorted(device.folder.rglob("*")) == before
    assert (server.system_reports, server.update_reports) == ([], [])
    read = {"tags", "recipes", "recipe", "recipe_file", "recipe_signatures"}
    assert {request.route for request in server.requests} >= read


async def test_a_broken_configuration_is_a_finding(device):
    device.settings["server"]["poll_intervall"] = "1m"

    result = await device.cli("doctor")

    fault, cure = result.stdout.splitlines()[:2]
    assert result.code == 2
    assert fault.split()[:2] == ["fault", "configuration"]
    assert cure.strip() == 'cure: did you mean "poll_interval"?'


async def test_the_untouched_sample_gets_a_list_of_what_to_fill_in(tmp_path):
    packaging = Path(__file__).parents[2] / "packaging"
    (tmp_path / "conf.d").mkdir()
    shutil.copy(packaging / "00-package.toml", tmp_path / "conf.d")
    path = Path(shutil.copy(packaging / "agent.toml", tmp_path))

    first, *steps, _ = findings = [finding async for finding in examine(path)]

    assert (exit_code(findings), first.message) == (2, f"{path} is not filled in yet")
    assert (packaging.parent / "docs" / re.search(r"\S+\.md", first.cure)[0]).exists()
    keys = ["gateway_id", "modules", "trust", "server"]
    assert [step.message.split()[0] for step in steps] == keys
    assert all(key in step.cure for key, step in zip(keys, steps, strict=True))

    path.write_text('gatewayid = "gw"')
    first, *_ = [finding async for finding in examine(path)]
    assert first.cure == 'did you mean "gateway_id"?'


async def test_every_fault_on_the_device_is_found_in_one_run(device):
    (device.folder / "release.pem").write_text("no key")
    device.state.write_text("a file")
    (device.folder / "boot-id").unlink()
    device.settings["socket_group"] = "no-such-group"
    device.settings["callbacks"] = [{"url": "http://127.0.0.1:9", "password_file": "absent"}]
    device.modules["pump"]["install"] = ["./flash-pump", "{artifact}"]
    device.add("valve", health=["./selftest"])

    code, lines = await trouble_of(device)

    assert code == 2
    for check, sign in [
        ("keys", "release.pem"),
        ("permissions", "is no folder"),
        ("permissions", "no-such-group"),
        ("reboot", "boot-id"),
        ("handlers", "pump: ./flash-pump is missing"),
        ("handlers", "valve: the health check ./selftest"),
        ("callbacks", "absent"),
    ]:
        assert any(line.startswith(check) and sign in line for line in lines), (sign, lines)


@pytest.mark.parametrize(
    "keys", [{"version_command": sh("exit 3")}, {"id": None, "discover": sh("exit 3")}]
)
async def test_a_module_that_does_not_answer_is_a_fault(device, keys):
    device.add("valve", **keys)

    code, (line,) = await trouble_of(device)

    assert code == 2
    assert line.startswith("inventory")
    assert "valve" in line


async def test_a_key_that_anyone_can_replace_is_a_fault(device):
    (device.folder / "release.pem").chmod(0o666)

    code, (line,) = await trouble_of(device)

    assert code == 2
    assert "any user can change" in line


async def test_a_secret_that_anyone_can_read_is_a_warning(device):
    device.settings["callbacks"] = [{"url": "http://127.0.0.1:9", "password_file": "/etc/passwd"}]

    warnings = [f.message for f in await findings_of(device) if f.result == "warning"]

    assert "any user can read /etc/passwd" in warnings


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
async def test_a_state_folder_that_cannot_be_written_is_a_fault(device):
    device.state.mkdir(0o500)

    code, (line,) = await trouble_of(device)

    assert code == 2
    assert f"cannot write to {device.state}" in line


async def test_a_full_disk_and_a_lost_clock_need_no_server(device, monkeypatch):
    del device.settings["server"]
    assert await trouble_of(device) == (0, [])
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=4096))
    monkeypatch.setattr("agent.host.clock.time", SimpleNamespace(time=lambda: 86400))

    code, lines = await trouble_of(device)

    assert (code, [line.partition(":")[0] for line in lines]) == (2, ["space", "clock"])


async def test_blocked_installs_are_found_beside_a_running_agent(device, server):
    device.break_step("install", "pump")
    device.break_step("rollback", "pump")
    await offer(server, "pump")
    async with device.agent() as agent:
        await agent.check()

        code, (line,) = await trouble_of(device)

    assert code == 2
    assert "soup-agent retry" in line


async def test_an_outage_alone_exits_75(device, server):
    server.outage = True
    assert (await trouble_of(device))[0] == 75

    (device.folder / "release.pem").unlink()
    assert (await trouble_of(device))[0] == 2


async def test_a_wrong_secret_is_named_and_not_shown(device):
    (device.folder / "client-secret").write_text("hunter2")

    code, (line,) = await trouble_of(device)

    assert code == 2
    assert line.startswith("token")
    assert "client_secret_file" in line
    assert "hunter2" not in line


@pytest.mark.parametrize("key", ["tags", "recipe_signatures"])
async def test_a_wrong_route_is_named(device, server, key):
    await offer(server, "gw")
    server.inject(key, status=404, times=None)

    code, (line,) = await trouble_of(device)

    assert code == 2
    assert f"server.routes.{key}" in line
    assert "--openapi" in line


async def test_recipes_signed_with_another_key_are_a_warning(device, server):
    await offer(server, "gw", signature="bad")

    last = (await findings_of(device))[-1]

    assert (last.check, last.result) == ("recipes", "warning")
    assert "signature" in last.message


async def test_a_private_authority_must_be_named(device):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(device.folder / "ca.pem")
    async with scripted_server(context) as tenant:
        tenant.on(f"{ROUTE}/tags", {})
        tenant.on(f"{ROUTE}/recipes", {})
        use_token_file(device, tenant.url)
        code, (line,) = await trouble_of(device)
        assert (code, line[:3], "server.ca_file" in line) == (2, "tls", True)

        device.settings["server"]["ca_file"] = "ca.pem"
        assert await trouble_of(device) == (0, [])


async def test_the_clock_is_compared_with_the_servers(device):
    async with scripted_server() as tenant:
        tenant.on("/", answer(404, Date=formatdate(time.time() + 7200, usegmt=True)))
        use_token_file(device, tenant.url)

        _, lines = await trouble_of(device)

    assert lines[0].startswith("clock")
    assert "minutes behind the server's" in lines[0]


async def test_a_captive_portal_is_the_networks_fault(device):
    async with scripted_server() as tenant:
        for path in ("/", f"{ROUTE}/tags", f"{ROUTE}/recipes"):
            tenant.on(path, portal())
        use_token_file(device, tenant.url)

        code, lines = await trouble_of(device)

    assert code == 75
    assert "captive portal" in lines[0]


@pytest.mark.parametrize(("status", "code"), [(200, 0), (401, 2)])
async def test_a_hawkbit_server_is_only_read(device, status, code):
    async with scripted_server() as hawkbit:
        hawkbit.on("/DEFAULT/controller/v1/gw", answer(status, {"_links": {}}))
        use_token_file(device, hawkbit.url)
        device.settings["server"]["kind"] = "hawkbit"

        assert (await trouble_of(device))[0] == code

    assert {request.method for request in hawkbit.requests} == {"GET"}
