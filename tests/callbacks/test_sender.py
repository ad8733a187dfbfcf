import asyncio
import hashlib
import re
import ssl
import uuid
from datetime import UTC, datetime, timedelta, timezone

import pytest
import trustme
from structlog.testing import capture_logs

from agent.callbacks import sender
from agent.callbacks.schema import format_date
from agent.domain.errors import WaitError
from agent.store.outbox import Message, enqueue
from tests.support.device import NEW, OLD, eventually, sh
from tests.support.releases import image, offer, statuses
from tests.support.scripted_http import answer, scripted_server

FOUR = ["newFirmware", "upgradeScheduled", "upgradeProgress", "upgradeFinished"]
DATE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)? \+0000 UTC")


@pytest.fixture
async def listener(device):
    device.add_file("gw")
    device.add_command("modem", attributes={"imei": 990000862471854, "make": "Acme", "model": "M1"})
    (device.folder / "password").write_text("hunter2\n")
    async with scripted_server() as listener:
        listener.on("/hook", answer(200))
        device.settings["callbacks"] = [
            {
                "url": f"{listener.url}/hook?key=sesame",
                "account_name": "0000123456-00001",
                "participant_name": "Acme",
                "username": "fleet",
                "password_file": "password",
            }
        ]
        yield listener


def types(listener):
    return [request.json["type"] for request in listener.requests]


def members(listener, kind):
    return [request.json[kind] for request in listener.requests if request.json["type"] == kind]


def device_statuses(listener):
    return [{d["status"] for d in m["deviceList"]} for m in members(listener, "upgradeFinished")]


async def queued(device):
    async with device.agent():
        query = "SELECT update_id FROM outbox WHERE channel != 'server'"
        return await device.database.transact(lambda c: [r[0] for r in c.execute(query)])


async def test_a_listener_has_all_four_before_run_once_exits(device, server, listener):
    await offer(server, "gw", "modem", name="Spring")

    assert (await device.cli("run", "--once")).code == 0

    assert types(listener) == FOUR
    new, scheduled, progress, finished = bodies = [request.json for request in listener.requests]
    for body, own in zip(bodies, ["firmwareList", *FOUR[1:]], strict=True):
        assert body == {
            "accountName": "0000123456-00001",
            "participantName": "Acme",
            "username": "fleet",
            "password": "hunter2",
            "type": body["type"],
            "firmwareList": [],
            **{kind: {} for kind in FOUR[1:]},
            own: body[own],
        }
    gateway, modem = new["firmwareList"]
    assert DATE.fullmatch(modem.pop("launchDate"))
    assert modem == {
        "firmwareName": "Spring",
        "participantName": "Acme",
        "releaseNote": "",
        "make": "Acme",
        "model": "M1",
        "fromVersion": OLD,
        "toVersion": NEW,
    }
    assert (gateway["make"], gateway["model"]) == ("", "gw")
    scheduled, progress = scheduled["upgradeScheduled"], progress["upgradeProgress"]
    for date in (scheduled["startDate"], progress["startTime"], progress["finishTime"]):
        assert DATE.fullmatch(date)
    assert (scheduled["status"], progress["resultCode"]) == ("Scheduled", "Succeeded")
    assert progress["upgradeId"] == scheduled["upgradeId"]
    assert finished["upgradeFinished"] == {
        "firmwareName": "Spring",
        "upgradeId": str(uuid.UUID(scheduled["upgradeId"])),
        "deviceList": [
            {"imei": "gw", "status": "succeed"},
            {"imei": "990000862471854", "status": "succeed"},
        ],
    }


async def test_after_a_rollback_every_device_has_failed(device, server, listener):
    device.break_step("install", "modem")
    await offer(server, "gw", "modem")

    await device.check()

    assert (types(listener), device_statuses(listener)) == (FOUR, [{"fail"}])
    assert members(listener, "upgradeProgress")[0]["resultCode"] == "Succeeded"


async def test_an_update_that_never_begins_says_why(device, server, listener):
    await offer(server, image("gw", sha256="0" * 64))

    await device.check()

    assert (types(listener), device_statuses(listener)) == (FOUR, [{"fail"}])
    (progress,) = members(listener, "upgradeProgress")
    assert progress["resultCode"] == members(listener, "upgradeScheduled")[0]["status"] == "Failed"
    assert "hash" in progress["resultReason"]


@pytest.mark.parametrize(("signature", "version"), [("bad", NEW), ("good", OLD)])
async def test_an_offer_that_changes_nothing_has_none(device, server, listener, signature, version):
    await offer(server, "gw", signature=signature, version=version)

    assert await device.check()

    assert types(listener) == []


@pytest.mark.parametrize(("consent", "early"), [("download", 1), ("install", 2)])
async def test_waits_and_restarts_repeat_none(device, server, listener, consent, early):
    device.settings["policy"] = {"consent": consent}
    await offer(server, "gw")
    for _ in range(2):
        with pytest.raises(WaitError):
            await device.check()
        assert types(listener) == FOUR[:early]

    async with device.agent() as agent:
        await agent.steering.approve()
    await device.check()

    assert (types(listener), device_statuses(listener)) == (FOUR, [{"succeed"}])


async def test_a_rejected_update_is_finished_as_canceled(device, server, listener):
    device.settings["policy"] = {"consent": "download"}
    await offer(server, "gw")
    with pytest.raises(WaitError):
        await device.check()

    async with device.agent() as agent:
        await agent.steering.reject()
        await agent.steering.settle()

    assert (types(listener), device_statuses(listener)) == (FOUR, [{"fail"}])
    assert members(listener, "upgradeProgress")[0]["resultCode"] == "Canceled"


async def test_an_update_that_is_planned_again_is_finished_first(device, server, listener):
    device.modules["modem"]["version_command"] = sh("cat modem.bin")
    device.settings["policy"] = {"consent": "install"}
    await offer(server, "modem")
    with pytest.raises(WaitError):
        await device.check()
    device.path("modem").write_text("1.5")
    del device.settings["policy"]

    await device.check()

    assert (types(listener), device_statuses(listener)) == (FOUR * 2, [{"fail"}, {"succeed"}])
    assert len({m["upgradeId"] for m in members(listener, "upgradeFinished")}) == 2
    assert statuses(server) == ["FINISHED"]


async def test_a_silent_listener_holds_up_nobody(device, server, listener, monkeypatch):
    monkeypatch.setattr(sender, "_REQUEST_TIMEOUT", 3600)
    monkeypatch.setattr(sender, "_PARTING_LIMIT", 3600)
    listener.on("/silent", lambda request: asyncio.Event().wait())
    device.settings["callbacks"].insert(0, {"url": f"{listener.url}/silent"})
    await offer(server, "gw")

    await asyncio.wait_for(device.check(), 60)

    assert statuses(server) == ["FINISHED"]
    assert [request.json["type"] for request in listener.seen("/hook")] == FOUR


@pytest.mark.parametrize("fault", [answer(503), answer(401), answer(307, Location="/elsewhere")])
async def test_the_queue_outlasts_a_fault_and_holds_no_secret(device, server, listener, fault):
    listener.on("/hook", fault)
    await offer(server, "gw")
    with capture_logs() as logs:
        await device.check()
    stored = b"".join(path.read_bytes() for path in device.state.glob("state.db*"))
    assert b"upgradeFinished" in stored
    assert "a callback stays queued" in str(logs)
    assert not re.search("hunter2|sesame", f"{stored} {logs}")
    assert not listener.seen("/elsewhere")

    listener.requests.clear()
    listener.on("/hook", answer(204))
    (device.folder / "password").write_text("changed")
    await device.check()

    assert types(listener) == FOUR
    assert {request.json["password"] for request in listener.requests} == {"changed"}


async def test_a_running_agent_tries_again_by_itself(device, server, listener, no_blocking):
    (device.folder / "password").unlink()
    await offer(server, "gw")
    no_blocking.deactivate()
    async with device.agent() as agent:
        await agent.check()
        assert (statuses(server), types(listener)) == (["FINISHED"], [])
        no_blocking.activate()

        (device.folder / "password").write_text("hunter2")

        await eventually(lambda: types(listener) == FOUR)


async def test_a_callback_that_is_refused_for_good_makes_way(device, server, listener):
    listener.on("/hook", answer(400), answer(200))
    await offer(server, "gw")

    await device.check()

    assert types(listener) == FOUR


async def test_the_queue_is_bounded_and_goes_with_its_url(device, server, listener):
    listener.on("/hook", answer(503))
    await offer(server, "gw")
    async with device.agent() as agent:
        await agent.check()

        def pile_up(connection):
            channel, payload = connection.execute("SELECT channel, payload FROM outbox").fetchone()
            enqueue(connection, [Message(channel, str(n), payload) for n in range(60)])

        await device.database.transact(pile_up)

    assert await queued(device) == [str(n) for n in range(60 - sender.MAX_QUEUED_UPDATES, 60)]
    del device.settings["callbacks"]
    assert await queued(device) == []


async def test_the_first_stored_format_is_delivered_past_a_damaged_entry(device, listener):
    url = device.settings["callbacks"][0]["url"]
    channel = "callback:" + hashlib.sha256(url.encode()).hexdigest()[:32]
    stored = '{"type": "upgradeFinished", "upgradeFinished": {"upgradeId": "u", "deviceList": []}}'
    async with device.agent():
        messages = [Message(channel, "u", payload) for payload in ("{", "[]", stored)]
        await device.database.transact(lambda connection: enqueue(connection, messages))

    assert members(listener, "upgradeFinished") == [{"upgradeId": "u", "deviceList": []}]


async def test_https_needs_the_listeners_authority(device, server):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(device.folder / "ca.pem")
    device.add_file("gw")
    await offer(server, "gw")
    async with scripted_server(context) as listener:
        listener.on("/", answer(200))
        device.settings["callbacks"] = [{"url": listener.url}]
        with capture_logs() as logs:
            await device.check()
        assert types(listener) == []
        assert "callbacks.ca_file" in str(logs)

        device.settings["callbacks"][0]["ca_file"] = "ca.pem"
        await device.check()

    assert types(listener) == FOUR


def test_dates_are_written_as_go_writes_them():
    moment = datetime(2026, 7, 10, 2, 0, 30, tzinfo=timezone(timedelta(hours=2)))

    assert format_date(moment) == "2026-07-10 00:00:30 +0000 UTC"
    assert format_date(datetime(2026, 1, 1, 0, 0, 0, 730_000, UTC)).endswith(":00.73 +0000 UTC")
