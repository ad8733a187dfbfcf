"""Releases from a folder that a real nginx serves."""

import json
import urllib.request
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest

from agent.backends.connection import connect
from agent.backends.static.artifacts import Artifacts
from agent.config.server import ServerConfig
from agent.doctor.examination import examine
from agent.domain.errors import Cause, ConfigError, TryLaterError, UpdateError, WaitError
from agent.domain.recipe import Artifact, Digest
from agent.domain.report import Status
from tests.support.device import NEW, OLD, sh, traced
from tests.support.scripted_http import answer, portal, scripted_server

RECIPE, SIGNATURE, ARTIFACT = "recipe.json", "recipe.json.sig", "files/gw.bin"
FINISHED = ("FINISHED", 0)


def outcomes(receiver):
    reports = [request.json for request in receiver.seen("/reports")]
    return [(r["status"], r["code"]) for r in reports if Status(r["status"]).final]


def served(web):
    """The name and status of each request since the last call."""
    urllib.request.urlopen(web.url + RECIPE).close()  # by now, all earlier ones are logged
    log = web.path.with_name("access.log")
    lines = [line.split() for line in log.read_text().splitlines() if "soup-agent" in line]
    log.write_text("")
    return [(words[6].removeprefix("/stable/"), int(words[8])) for words in lines]


@pytest.mark.parametrize("links", ["relative", "absolute", "relative, url without a slash"])
async def test_a_release_is_installed_and_reported_once(device, web, receiver, links):
    web.publish(NEW, gw=b"new", base=web.url if links == "absolute" else "")
    if "slash" in links:
        device.settings["server"]["url"] = web.url.rstrip("/")
    await device.check()
    assert await device.check() is None
    assert (device.contents(), outcomes(receiver)) == ({"gw": "new"}, [FINISHED])
    report = receiver.requests[-1].json
    assert (report["gatewayId"], report["recipeVersion"]) == ("gw", NEW)
    assert report["modules"] == [{"id": "gw", "type": "gw", "status": "FINISHED", "version": NEW}]


async def test_a_new_process_asks_only_whether_the_files_changed(device, web, no_blocking):
    web.publish(NEW, gw=b"new")
    await device.check()
    served(web)
    note = (device.state / "cache-of-release").stat()
    await device.check()
    assert served(web) == [(RECIPE, 304), (SIGNATURE, 304)]
    assert (device.state / "cache-of-release").stat().st_ino == note.st_ino


async def test_the_first_format_of_the_note_is_read(device):
    fixtures = Path(__file__).with_name("fixtures")
    async with scripted_server() as server:
        for name in (RECIPE, SIGNATURE):
            server.on(f"/{name}", answer(304))
        server.on(f"/{ARTIFACT}", b"new")
        device.state.mkdir()
        note = (fixtures / "note-v1.json").read_text().replace("http://127.0.0.1:1", server.url)
        (device.state / "cache-of-release").write_text(note)
        device.settings["server"]["url"] = server.url
        device.settings["trust"] = {"keys": [fixtures / "note-v1.pem"]}
        await device.check()
    assert device.contents() == {"gw": "new"}
    assert server.requests[0].headers["If-None-Match"] == '"1"'


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"version": 2}', b"\xff"])
async def test_a_damaged_note_is_passed_over(device, web, damage):
    web.publish(NEW, gw=b"new")
    device.state.mkdir()
    (device.state / "cache-of-release").write_bytes(damage)
    await device.check()
    assert device.contents() == {"gw": "new"}


async def test_a_release_with_the_same_sizes_and_file_times_is_seen(device, web):
    for version in ("2.0", "3.0"):
        web.upload(web.release(version, gw=version.encode()), file_time=1)
        await device.check()
        assert device.contents() == {"gw": version}


async def test_a_second_upload_within_the_second_is_seen(device, web):
    second = "Sun, 01 Mar 2026 12:00:00 GMT"
    async with scripted_server() as server:
        device.settings["server"]["url"] = server.url
        for version in ("2.0", "3.0"):
            for name, data in web.release(version, gw=version.encode()).items():

                def serve(request, data=data):
                    unchanged = "If-Modified-Since" in request.headers
                    reply = answer(
                        304 if unchanged else 200, data, Date=second, Last_Modified=second
                    )
                    return reply(request)

                server.on(f"/{name}", serve)
            await device.check()
            assert device.contents() == {"gw": version}


async def test_without_its_recipe_a_release_is_not_offered(device, web, receiver):
    assert await device.check() is None
    assert receiver.requests == []
    device.settings["policy"] = {"consent": "install"}
    web.publish(NEW, gw=b"new")
    with pytest.raises(WaitError):
        await device.check()
    web.upload({RECIPE: None})
    await device.check()
    assert outcomes(receiver) == [("CANCELED", Cause.CANCELED)]


@pytest.mark.parametrize(
    "half",
    [
        pytest.param(lambda old, new: {SIGNATURE: old[SIGNATURE]}, id="old signature"),
        pytest.param(lambda old, new: {RECIPE: old[RECIPE]}, id="old recipe"),
        pytest.param(lambda old, new: {SIGNATURE: None}, id="no signature"),
        pytest.param(lambda old, new: {SIGNATURE: b""}, id="empty signature"),
        pytest.param(lambda old, new: {RECIPE: new[RECIPE][:50]}, id="short recipe"),
        pytest.param(lambda old, new: {ARTIFACT: None}, id="no artifact"),
        pytest.param(lambda old, new: {ARTIFACT: b""}, id="empty artifact"),
        pytest.param(lambda old, new: {ARTIFACT: b"ne"}, id="short artifact"),
        pytest.param(lambda old, new: {ARTIFACT: b"longer"}, id="long artifact"),
        pytest.param(lambda old, new: {ARTIFACT: old[ARTIFACT]}, id="old artifact"),
    ],
)
async def test_an_upload_that_is_half_done_is_waited_for(device, web, receiver, half):
    old, new = web.release("1.5", gw=b"old"), web.release(NEW, gw=b"new")
    web.upload(new | half(old, new))
    async with device.agent() as agent:
        for _ in range(2):
            with pytest.raises(TryLaterError, match="upload"):
                await agent.check()
        assert (device.contents(), outcomes(receiver)) == ({"gw": OLD}, [])
        web.upload(new)
        await agent.check()
    assert (device.contents(), outcomes(receiver)) == ({"gw": "new"}, [FINISHED])


@pytest.mark.parametrize(("wrong", "fetches"), [(b"n", 0), (b"old", 2)])
async def test_a_wrong_artifact_is_not_fetched_or_reported_at_each_run(
    device, web, receiver, wrong, fetches
):
    async with scripted_server() as server:
        for name, data in web.release(NEW, gw=b"new").items():
            server.on(f"/{name}", data)
        server.on(f"/{ARTIFACT}", answer(200, wrong, ETag='"1"'))
        device.settings["server"]["url"] = server.url
        reasons, reports = [], []
        for _ in range(3):
            with pytest.raises(WaitError) as wait:
                await device.check()
            reasons.append(str(wait.value))
            reports.append(len(receiver.requests))
    assert reports[-1] == reports[-2] > 0
    # Only bytes that were read have a hash.
    assert ["hash mismatch" in reason for reason in reasons] == [fetches > 0, False, False]
    assert reasons[-1].endswith("is unchanged" if fetches else "size, 3 bytes")


@pytest.mark.parametrize("change", [{}, {"release": "other"}, {"version": 2}, {"reads": 7}])
async def test_the_first_format_of_the_note_on_wrong_files(tmp_path, monkeypatch, change):
    note = json.loads((Path(__file__).with_name("fixtures") / "wrong-files-v1.json").read_text())
    (path := tmp_path / "note").write_text(json.dumps(note | change))
    monkeypatch.setattr("time.time", lambda: 1_800_000_001)
    file = Artifact("gw.bin", 3, Digest("sha256", "1" * 64), "gw.bin")
    async with scripted_server() as server:
        server.on("/gw.bin", answer(200, b"old", ETag='"1"'))
        async with connect(ServerConfig(kind="static", url=server.url)) as client:
            (artifacts := Artifacts(client, 900, path)).belong_to("0123456789abcdef")
            with nullcontext() if change else pytest.raises(UpdateError, match="unchanged"):
                async with artifacts.open(file, 0, False) as stream:
                    assert await stream.read() == b"old"


async def test_a_half_done_upload_neither_ends_a_wait_nor_lifts_a_hold(device, web, receiver):
    device.add_command("gw")
    device.break_step("install", "gw")
    files = web.publish(NEW, gw=b"new")
    for policy in ({"consent": "install"}, {}, {}):
        device.settings["policy"] = policy
        web.upload({SIGNATURE: None})
        with pytest.raises(TryLaterError, match="upload"):
            await device.check()
        web.upload(files)
        if policy:
            with pytest.raises(WaitError, match="consent"):
                await device.check()
        else:
            await device.check()
    assert outcomes(receiver) == [("ERROR", Cause.INSTALL)]


@pytest.mark.parametrize(
    "older",
    [
        {"version": "1.9"},
        {"version": "1.9", "image_version": "9"},
        {"version": "1.10.0", "image_version": "9", "published": "2026-03-01T09:00:00+02:00"},
    ],
)
async def test_an_older_release_is_refused_after_a_restart(device, web, receiver, older):
    device.settings["policy"] = {"allow_downgrade": True}
    web.publish("1.10", gw=b"new", published="2026-03-01T08:00:00Z")
    await device.check()
    web.publish(**older, gw=b"replayed")
    for _ in range(2):
        await device.check()
    assert device.contents() == {"gw": "new"}
    assert outcomes(receiver) == [FINISHED, ("ERROR", Cause.DOWNGRADE)]
    assert "is older than the installed 1.10" in str(receiver.requests[-1].json["messages"])

    web.publish("1.11", image_version="1.9", gw=b"back")
    await device.check()
    assert device.contents() == {"gw": "back"}


async def test_a_release_that_failed_does_not_bar_the_one_before_it(device, web):
    device.add_command("gw")
    fault = device.break_step("install", "gw")
    web.publish("3.0", gw=b"bad")
    await device.check()
    fault.unlink()
    web.publish("2.0", gw=b"good")
    await device.check()
    assert device.contents() == {"gw": "good"}


async def test_a_signature_is_required_whatever_the_trust_says(device, web):
    web.upload(web.release(NEW, gw=b"new") | {SIGNATURE: None})
    device.settings["trust"] = web.trust | {"allow_unsigned": True}
    with pytest.raises(TryLaterError, match=r"recipe\.json\.sig is missing"):
        await device.check()
    device.settings["trust"] = {"allow_unsigned": True}
    with pytest.raises(ConfigError, match="needs signed releases"):
        await device.check()
    assert device.contents() == {"gw": OLD}


async def test_a_signed_recipe_with_a_mistake_is_reported_once(device, web, receiver):
    web.upload(web.signed(json.dumps({"software": {}}).encode()))
    for _ in range(2):
        await device.check()
    assert outcomes(receiver) == [("ERROR", Cause.RECIPE)]


async def test_without_a_report_url_nothing_stays_in_the_outbox(device, web):
    device.settings["server"]["report_url"] = None
    web.publish(NEW, gw=b"new")
    async with device.agent() as agent:
        await agent.check()
        assert await agent.round.journal.undelivered() == 0
    assert device.contents() == {"gw": "new"}


@pytest.mark.parametrize("trouble", [answer(503), answer(404), answer(302, Location="/"), portal()])
async def test_a_report_waits_in_the_outbox(device, web, receiver, trouble):
    receiver.on("/reports", trouble)
    web.publish(NEW, gw=b"new")
    with pytest.raises((TryLaterError, ConfigError)):
        await device.check()
    assert device.contents() == {"gw": "new"}
    receiver.requests.clear()
    receiver.on("/reports", answer(200, b"thanks"))
    await device.check()
    assert outcomes(receiver) == [FINISHED]


@pytest.mark.parametrize("listed", [False, True])
async def test_another_host_gets_the_token_with_reports_only_if_listed(
    device, web, receiver, listed
):
    (device.folder / "token").write_text("t")
    device.settings["server"]["auth"] = {"token_file": "token"}
    device.settings["server"]["download_credentials"] = [receiver.url] * listed
    web.publish(NEW, gw=b"new")
    await device.check()
    assert ("Authorization" in receiver.requests[-1].headers) == listed


async def test_the_doctor_and_a_dry_run_see_the_release(device, web):
    async def finding():
        return [f async for f in examine(device.write_config()) if f.check == "recipes"].pop()

    web.publish(NEW, gw=b"new")
    assert (await finding()).message == "1 of 1 can be used"
    assert "updates 1 module" in (await device.cli("check", "--dry-run", "--json")).stdout
    web.upload({SIGNATURE: b"other"})
    assert "signature is not valid" in (await finding()).message


@pytest.mark.parametrize(
    ("change", "outcome", "content"),
    [
        ("echo next >> {folder}/recipe.json", FINISHED, "new"),  # an upload has begun
        ("sed -i s,/stable/,/stale/, agent.toml", ("ERROR", Cause.HEALTH), OLD),
    ],
)
async def test_confirm_online_needs_the_folder_but_no_finished_upload(
    device, web, receiver, change, outcome, content
):
    device.settings["policy"] = {"confirm_online": "100ms"}
    device.modules["gw"] |= {"health": sh(change.format(folder=web.path)), "health_timeout": "60s"}
    web.publish(NEW, gw=b"new")
    with suppress(TryLaterError):  # the poll after the report meets the upload too
        await device.check()
    assert (outcomes(receiver), device.contents()) == ([outcome], {"gw": content})


async def test_a_mended_release_is_reported_again_and_bars_older_ones(device, web, receiver):
    device.add_command("gw", commit=traced("commit"))
    device.settings["policy"] = {"allow_downgrade": True}
    fault = device.break_step("commit", "gw")
    web.publish(NEW, gw=b"new")
    await device.check()
    fault.unlink()
    await device.check()
    assert outcomes(receiver) == [("ERROR", Cause.COMMIT), FINISHED]

    web.publish("1.5", gw=b"older")
    await device.check()
    assert (outcomes(receiver)[-1][0], device.contents()) == ("ERROR", {"gw": "new"})


async def test_a_file_that_releases_share_is_fetched_for_each(device, web):
    web.upload({ARTIFACT: b"same"})
    async with device.agent() as agent:
        for version in ("2.0", "3.0", "4.0"):
            files = web.release(version, gw=b"same")
            web.upload({name: files[name] for name in (RECIPE, SIGNATURE)})
            device.path("gw").write_text("other")
            assert (await agent.check())["phase"] == "succeeded"
