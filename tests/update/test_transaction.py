"""The order of steps, forwards and back, with real commands."""

import pytest

from agent.domain.errors import Cause
from agent.simulator import Script
from agent.store import journal
from tests.support.device import NEW, OLD, sh, traced
from tests.support.releases import image, offer, reported_versions, statuses

pytestmark = pytest.mark.usefixtures("no_blocking")
READ_VERSION = sh('cat "$SOUP_ID.bin"')


@pytest.fixture(autouse=True)
def _modules(device):
    device.add("gw", health=traced("health"))
    for name in "ab":
        device.add_command(name, **{step: traced(step) for step in ("verify", "commit", "cleanup")})


async def test_steps_run_in_the_order_of_the_recipe(device, server):
    await offer(server, image("a", order=2), image("b", order=1))

    assert (await device.check())["phase"] == "succeeded"

    assert ", ".join(device.trace) == (
        "backup b, backup a, install b, install a, verify b, verify a, health gw, "
        "commit b, commit a, cleanup b, cleanup a"
    )
    assert not list(device.state.glob("work/*"))
    assert not list(device.state.glob("cache/*"))


@pytest.mark.parametrize(
    ("broken", "cause", "afterwards"),
    [
        ("backup b", Cause.BACKUP, "cleanup b, cleanup a"),
        ("install a", Cause.INSTALL, "rollback a, cleanup b, cleanup a"),
        ("install b", Cause.INSTALL, "rollback b, rollback a, cleanup b, cleanup a"),
        ("verify a", Cause.VERIFY, "rollback b, rollback a, cleanup b, cleanup a"),
        ("health gw", Cause.HEALTH, "rollback b, rollback a, cleanup b, cleanup a"),
    ],
)
async def test_a_failed_step_undoes_what_was_begun_in_reverse(
    device, server, broken, cause, afterwards
):
    await offer(server, "a", "b")
    device.break_step(*broken.split())

    entry = await device.check()

    assert (entry["phase"], entry["code"]) == ("failed", cause)
    assert ", ".join(device.trace).endswith(f"{broken}, {afterwards}")
    assert device.contents() == reported_versions(server.final_reports[0]) == {"a": OLD, "b": OLD}
    assert not list(device.state.glob("work/*"))


async def test_a_health_check_may_pass_late(device, server):
    device.modules["gw"] |= {"health": sh("test -e up || ! touch up"), "health_timeout": "60s"}
    await offer(server, "a")

    assert (await device.check())["phase"] == "succeeded"


async def test_a_module_that_shows_another_version_fails_the_update(device, server):
    device.modules["b"] |= {"version_command": READ_VERSION, "install": ["true"]}
    await offer(server, "a", "b")

    entry = await device.check()

    assert entry["code"] == Cause.TARGET
    assert f"b shows version {OLD}, not {NEW}" in entry["messages"][0]
    assert device.contents() == {"a": OLD, "b": OLD}


async def test_a_target_query_may_accept_another_version_which_is_then_reported(device, server):
    device.modules["a"]["version_command"] = READ_VERSION
    await offer(server, image("a", content=b"2.0.7", target="attribute.version=ge=2.0"))

    await device.check()

    assert reported_versions(server.final_reports[0]) == {"a": "2.0.7"}


async def test_a_target_query_that_does_not_hold_rolls_back(device, server):
    await offer(server, image("a", target="attribute.state==ready"))

    assert (await device.check())["code"] == Cause.TARGET
    assert device.contents()["a"] == OLD


@pytest.mark.parametrize("rollback", [["false"], ["true"]], ids=["fails", "does nothing"])
async def test_a_rollback_that_does_not_work_blocks_installs_until_retry(device, server, rollback):
    device.modules["b"] |= {"rollback": rollback, "version_command": READ_VERSION}
    fault = device.break_step("health", "gw")
    await offer(server, "a", "b")

    entry = await device.check()

    assert (entry["phase"], entry["code"]) == ("inconsistent", Cause.ROLLBACK)
    assert reported_versions(server.final_reports[0]) == {"a": OLD, "b": "unknown"}
    assert reported_versions(server.system_reports[-1])["b"] == "unknown"
    assert [p.read_text() for p in device.state.glob("work/*/module-?/previous")] == [OLD, OLD]

    fault.unlink()
    await offer(server, "a", version="3.0")
    assert "soup-agent retry" in (await device.check())["messages"][0]
    async with device.agent() as agent:
        await agent.steering.retry()
    server.offer(await server.publish("3.1", [image("a", "3.1"), image("b", "3.1")]))
    assert (await device.check())["phase"] == "succeeded"
    assert not list(device.state.glob("work/*"))


async def test_after_the_commit_point_nothing_rolls_back_and_no_success_is_claimed(device, server):
    device.break_step("commit", "a")
    await offer(server, "a", "b")

    entry = await device.check()

    assert (entry["phase"], entry["code"]) == ("inconsistent", Cause.COMMIT)
    assert device.trace[-4:] == ["commit a"] * 3 + ["commit b"]
    assert reported_versions(server.final_reports[0]) == {"a": "unknown", "b": NEW}


async def test_a_failed_cleanup_is_mentioned_but_is_no_failure(device, server):
    device.break_step("cleanup", "a")
    await offer(server, "a")

    await device.check()

    assert statuses(server) == ["FINISHED"]
    assert "cleanup of a failed" in server.final_reports[0]["messages"][-1]


async def test_an_irreversible_module_goes_last_and_is_named_truthfully(device, server):
    device.modules["a"] |= {"irreversible": True, "rollback": None}
    device.break_step("health", "gw")
    await offer(server, "a", "b")

    entry = await device.check()

    assert [call for call in device.trace if "install" in call] == ["install b", "install a"]
    assert entry["phase"] == "failed"
    assert "a is irreversible and was not rolled back" in " ".join(entry["messages"])
    assert device.contents() == reported_versions(server.final_reports[0]) == {"a": NEW, "b": OLD}
    assert reported_versions(server.system_reports[-1])["a"] == NEW


async def test_an_irreversible_module_whose_install_fails_is_unknown(device, server):
    device.modules["a"] |= {"irreversible": True, "install": ["false"]}
    await offer(server, "a")

    await device.check()

    assert reported_versions(server.system_reports[-1])["a"] == "unknown"


async def test_a_noisy_command_leaves_a_clean_tail_in_the_report(device, server):
    noise = r"head -c 100000000 /dev/zero; printf '\377\033[31mno answer\n'; exit 3"
    device.modules["a"]["install"] = sh(noise)
    await offer(server, "a")

    await device.check()

    message = server.final_reports[0]["messages"][0]
    assert message.isprintable()
    assert message.endswith("no answer")
    assert "exited with 3" in message


def script(kind, name, ending=""):
    return Script(kind, f'#!/bin/sh\necho {name} "$@" >> trace\n{ending}'.encode(), f"{name}.sh")


async def test_scripts_surround_the_installs(device, server):
    scripts = [
        script("postinstall", "post"),
        script("shellscript", "both"),
        script("preinstall", "pre"),
    ]
    await offer(server, "a", scripts=scripts)

    await device.check()

    assert (
        ", ".join(device.trace[:6]) == "both preinst, pre, backup a, install a, post, both postinst"
    )


async def test_a_failing_script_fails_the_update(device, server):
    await offer(server, "a", scripts=[script("postinstall", "post", "echo jammed; exit 4")])

    entry = await device.check()

    assert entry["code"] == Cause.SCRIPT
    assert "post.sh failed" in entry["messages"][0]
    assert "jammed" in entry["messages"][0]
    assert device.contents()["a"] == OLD


async def test_a_device_can_forbid_scripts(device, server):
    device.settings["policy"] = {"allow_scripts": False}
    await offer(server, "a", scripts=[script("preinstall", "pre")])

    assert "allow_scripts" in (await device.check())["messages"][0]
    assert (device.trace, server.artifact_bytes_sent) == ([], 0)


async def test_a_script_with_the_wrong_hash_never_runs(device, server):
    def spoil(recipe):
        recipe["software"]["scripts"][0]["sha256"] = "1" * 64

    await offer(server, "a", scripts=[script("preinstall", "pre")], edit=spoil)

    assert (await device.check())["code"] == Cause.INTEGRITY
    assert device.trace == []


async def test_only_the_way_from_check_to_check_is_journalled_without_a_sync(
    device, server, monkeypatch
):
    write, writes = journal._write_progress, []

    def watched(connection, progress):
        (level,) = connection.execute("PRAGMA synchronous").fetchone()
        writes.append((progress.phase, {1: "not synced", 2: "synced"}[level]))
        write(connection, progress)

    monkeypatch.setattr(journal, "_write_progress", watched)
    await offer(server, "a", "b")

    assert (await device.check())["phase"] == "succeeded"

    assert {phase for phase, how in writes if how == "not synced"} == {"verifying"}
    assert next(how for phase, how in writes if phase == "verifying") == "synced"
