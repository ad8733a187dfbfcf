"""Sites with a guarded network or a wrong clock, with real nginx, tinyproxy and libfaketime."""

import glob
import time

import pytest
import trustme

from tests.acceptance.gateway import NEW, wait_until
from tests.acceptance.outsider import SECRET, Reply
from tests.support.nginx import nginx, tls
from tests.support.proxy import tinyproxy
from tests.support.tools import unavailable

PASSWORD = "pr0xy-SeCrEt"
YEAR = 365 * 24 * 3600


@pytest.fixture
def mutual_tls(gateway, outsider, tmp_path):
    authority, settings = trustme.CA(), gateway.settings["server"]
    identity = authority.issue_cert("gw")
    authority.cert_pem.write_to_path(gateway.folder / "ca.pem")
    identity.cert_chain_pems[0].write_to_path(gateway.folder / "client.pem")
    identity.private_key_pem.write_to_path(gateway.folder / "client.key")
    directives = tls(tmp_path, authority.issue_cert("127.0.0.1"), authority)
    with nginx(tmp_path, f"{directives} location / {{ proxy_pass {outsider.url}; }}") as url:
        settings.update(url=url, ca_file="ca.pem", client_cert="client.pem")
        settings["client_key"] = "client.key"
        settings["auth"]["token_url"] = f"{url}/token"
        yield


@pytest.fixture
def shift_clock(gateway, tmp_path):
    """Sets the agent's wall clock off by so many seconds, also while it runs."""
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    if not libraries:
        unavailable("faketime is not installed")
    gateway.environment.update(
        LD_PRELOAD=libraries[0],
        FAKETIME_TIMESTAMP_FILE=str(tmp_path / "shift"),
        FAKETIME_NO_CACHE="1",
        FAKETIME_DONT_FAKE_MONOTONIC="1",
        NO_FAKE_STAT="1",
    )

    def shift(seconds):
        (tmp_path / "next-shift").write_text(f"{seconds:+.0f}")
        (tmp_path / "next-shift").replace(tmp_path / "shift")

    return shift


@pytest.mark.usefixtures("mutual_tls")
def test_behind_a_proxy_no_secret_is_logged_or_stored(gateway, outsider, tmp_path):
    gateway.release()
    path, link = next(iter(outsider.files)), "/cdn?signature=link-SeCrEt"
    replies = iter([Reply(status=503), Reply(outsider.files[path])])
    outsider.answers[path] = lambda _: Reply(status=302, headers={"Location": link})
    outsider.answers["/cdn"] = lambda _: next(replies)
    with tinyproxy(tmp_path, "device", PASSWORD) as address:
        gateway.settings["server"]["proxy"] = f"http://device:{PASSWORD}@{address}"
        done = gateway.run("run", "--once", "--log-level", "debug")
    assert gateway.contents() == NEW
    assert "CONNECT" in (tmp_path / "proxy.log").read_text()
    assert "/cdn" in done.stderr

    stored = [file for file in (gateway.folder / "state").rglob("*") if file.is_file()]
    written = [done.stdout, done.stderr, str(outsider.update_reports)]
    written += [file.read_text("latin-1") for file in stored]
    for secret in (SECRET, "SeCrEt", "PRIVATE KEY", *outsider.issued):
        assert not any(secret in text for text in written), secret


@pytest.mark.usefixtures("mutual_tls")
def test_a_daemon_that_starts_in_1970_recovers_and_ignores_jumps(gateway, outsider, shift_clock):
    gateway.settings["server"]["poll_interval"] = "200ms"
    # The clock leaps a year ahead while this command runs, far past its time-out.
    wait = "touch checking; until [ -e leapt ]; do sleep 0.05; done"
    gateway.modules[0]["health"] = ["env", "-u", "LD_PRELOAD", "sh", "-c", wait]
    gateway.release()
    shift_clock(3600 - time.time())
    with gateway.daemon():
        wait_until(lambda: "by this device's clock" in gateway.log())
        assert "1970" in gateway.log()
        assert outsider.requests == []

        shift_clock(0)
        wait_until((gateway.folder / "checking").exists)
        shift_clock(YEAR)
        (gateway.folder / "leapt").touch()
        wait_until(outsider.finals)

        shift_clock(-YEAR)
        polls = len(outsider.system_reports)
        wait_until(lambda: len(outsider.system_reports) > polls + 2)
    assert gateway.contents() == NEW
    assert outsider.outcomes() == ["FINISHED"]


def test_an_accented_file_name_needs_no_utf8_locale(gateway, outsider):
    gateway.environment.update(LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    outsider.publish(outsider.image("pump", "3.2", filename="pümpe.bin"))
    gateway.once()
    assert gateway.contents() == NEW | {"gw": "old"}


def test_a_script_saved_on_windows_is_named_as_such(gateway, outsider):
    content = b"#!/bin/sh\r\ntrue\r\n"
    script = outsider.image("drain", "1", content, type="preinstall")
    gateway.release(software={"scripts": [script]})
    assert "drain.bin has Windows line ends" in gateway.once(exits=1).stderr

    (gateway.folder / "list-meters").write_bytes(content)
    (gateway.folder / "list-meters").chmod(0o755)
    gateway.modules.append({"type": "meter", "discover": ["./list-meters"]})
    assert "list-meters has Windows line ends" in gateway.run("modules", exits=75).stderr
