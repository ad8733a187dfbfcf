"""Power cuts that really lose what was not synced."""

import random

import pytest

from agent.simulator import Simulator
from tests.crash.disks import with_disks
from tests.crash.machine import Fault, Machine
from tests.crash.matrix import FULL, both_paths, explore, hunt, slow_paths, time_limit
from tests.crash.scenarios import SCENARIOS, replaced_file
from tests.crash.trial import Trial
from tests.support.releases import image, offer, statuses

pytestmark = [pytest.mark.system, time_limit]
MIB = 1024 * 1024


@pytest.fixture
def on_disks(tmp_path, launcher):
    def run(action, name, faulty, fault=Fault.CUT, tampering=None, **options):
        def work(disks):
            folder = tmp_path / "gateway"
            trial = Trial(SCENARIOS[name], faulty, fault, folder, launcher, disks, tampering)
            return action(trial, **options)

        return with_disks(tmp_path, work)

    return run


@slow_paths(s.name for s in SCENARIOS.values() if s.on_disks)
def test_cut_once(on_disks, name, faulty):
    thorough = name == "basic"

    on_disks(explore, name, faulty, sample=4 if thorough else 1, thorough=thorough).check()


@both_paths
def test_cut_twice_with_names_saved_ahead_of_their_data(on_disks, faulty):
    on_disks(explore, "basic", faulty, Fault.CUT_DATA, sample=2, twice=True).check()


@pytest.mark.parametrize(
    ("call", "pattern", "faulty", "where", "symptom"),
    [
        ("file fsync", r"/\.gw", False, "after chmod modules/etc", "does not hold the new"),
        ("folder fsync", "modules$", False, "after chmod modules/etc", "does not hold the new"),
        ("file fsync", "/previous$", True, "after run .*old.; …", "ERROR {'gw': 'unknown'"),
        ("folder fsync", "modules$", True, "after run rm", "the disk {'gw': '2.0'"),
        ("sync", "", False, "after commit delete open_update", "'valve': '1.0'"),
    ],
    ids=["new file", "its folder", "backup", "restored file's folder", "what a command wrote"],
)
def test_an_agent_that_leaves_out_a_sync_is_caught(on_disks, call, pattern, faulty, where, symptom):
    tampering = {"leave_out": call, "pattern": pattern}

    failure = on_disks(hunt, "basic", faulty, tampering=tampering, where=where)

    assert symptom in (failure or "nothing failed").partition("\n")[0], failure


def fetched_again(folder, launcher, cuts, **tampering):
    """For a cut after each of so many MiB: how many bytes the server had to send twice."""
    artifact = random.Random(0).randbytes((max(cuts) + 2) * MIB)

    async def measure(machine, sent):
        server = machine.server
        replaced_file(machine)
        await offer(server, image("gw", content=artifact))
        # Or the sockets' buffers would count, which on loopback hold megabytes.
        server.inject("cdn", stall_after=sent)
        machine.sync()
        assert (await machine.run("run", "--once", crash={"beyond": sent - 2 * MIB})).died_at
        await machine.suffer(Fault.CUT)
        assert (await machine.run("run", "--once")).code == 0
        assert (machine.targets / "gw.bin").read_bytes() == artifact
        assert statuses(server) == ["FINISHED"]
        return server.artifact_bytes_sent - len(artifact)

    async def work(disks):
        amounts = []
        for cut in cuts:
            async with Simulator(rate_limits=False) as server:
                with Machine(folder / "gateway", server, launcher, disks, tampering) as machine:
                    amounts.append(await measure(machine, cut * MIB))
        return amounts

    return with_disks(folder, work)


def test_a_cut_costs_at_most_16_mib_of_a_download_even_on_a_slow_disk(tmp_path, launcher):
    amounts = fetched_again(tmp_path, launcher, range(18, 42) if FULL else [26], fsync_seconds=0.05)

    print(f"{len(amounts)} cuts; at most {max(amounts) / MIB:.1f} MiB fetched again")
    assert max(amounts) <= 16 * MIB


def test_a_download_that_is_never_synced_is_caught(tmp_path, launcher):
    # Any `sync` on this machine saves what was to be lost, so there are a few tries.
    tries = (
        fetched_again(tmp_path, launcher, [26], leave_out="file fsync", pattern="cache")
        for _ in range(5)
    )

    assert any(amount > 16 * MIB for (amount,) in tries)
