"""Which images of a module with `stream = true` are stored after all."""

from dataclasses import replace

import pytest

from agent.artifacts.cache import Cache
from agent.domain.backend import Offer, Source
from agent.domain.decide import Situation
from agent.domain.handler import Traits
from agent.domain.memory import Memory
from agent.domain.plan import Change, Plan
from agent.domain.recipe import Artifact, Chunks, Digest, Image, Recipe
from agent.domain.repair import Repair
from agent.domain.stream import Breaks
from agent.domain.system import Module, ModuleSettings
from agent.domain.update import Phase, Progress, Update
from agent.update.streamable import settle_stream

OTHER = Artifact("other", 3, Digest("sha256", "1" * 64), "")
ROOT = Artifact("root", 4, Digest("sha256", "2" * 64), "", chunks=Chunks(OTHER, OTHER))


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ({}, ""),
        ({"own": (ROOT, OTHER)}, "several files"),
        ({"own": (replace(ROOT, encrypted=OTHER),)}, "encrypted"),
        ({"own": (replace(ROOT, size=None),)}, "its size"),
        ({"own": (replace(ROOT, chunks=None),)}, "no chunk index"),
        ({"own": (replace(ROOT, chunks=None, size=2**60),)}, ""),
        ({"own": (replace(ROOT, chunks=None),), "checks": True}, ""),
        ({"own": (replace(ROOT, chunks=None),), "checks": True, "static": True}, "no chunk index"),
        ({"pump": ROOT}, "another module"),
        ({"download_only": True}, "download alone"),
        ({"held": True}, "downloaded already"),
    ],
)
async def test_the_reasons(tmp_path, case, reason):
    if case.get("held"):
        (tmp_path / str(ROOT.digest)).write_text("root")
    gateway = Module("gw", "os", "1", settings=ModuleSettings(stream=True))
    traits = Traits(switches_root=True, streams=True, checks_stream=case.get("checks", False))
    slot = Change(gateway, Image("os", "2", case.get("own", (ROOT,))), traits)
    pump = Change(
        Module("pump", "pump", "1"), Image("p", "2", (case.get("pump", OTHER),)), Traits()
    )
    offer = Offer("r", download_only=case.get("download_only", False))
    plan = Plan(Recipe("r", "r", "2", ""), gateway, (pump, slot))
    source = Source("s", plain_folder=case.get("static", False))

    plan = await settle_stream(plan, Situation(source, None, offer), Cache(tmp_path), tmp_path)

    assert reason in plan.changes[plan.slot].traits.why_stored
    assert (plan.slot, len(plan.streamed)) == ((1, 0) if reason else (0, 1))
    assert (ROOT.digest in {artifact.digest for artifact in plan.artifacts}) == bool(reason)


@pytest.mark.parametrize("began", [False, True])
@pytest.mark.parametrize("stored_after_all", [False, True])
@pytest.mark.parametrize("going_back", [False, True])
def test_a_repair_loses_its_slot_only_to_a_stream_that_began(began, stored_after_all, going_back):
    """Going forward it needs the slot too, unless it has the image."""
    gateway = Module("gw", "os", "1", settings=ModuleSettings(stream=True))
    traits = Traits(switches_root=True, streams=not stored_after_all)
    plan = Plan(
        Recipe("r", "r", "2", ""), gateway, (Change(gateway, Image("os", "2", (ROOT,)), traits),)
    )
    stranded = Progress(Phase.INCONSISTENT, begun=int(going_back), doubtful=("gw",))
    memory = Memory(repairs=(Repair(Update("1", "s", Offer("r"), plan, "", (), stranded)),))
    dropped = Progress(Phase.CANCELED, first_boot="boot" * began)

    memory = memory.with_outcome(Update("2", "s", Offer("r"), plan, "", (), dropped), None, None)

    assert bool(memory.repairs) != (began and (going_back or not stored_after_all))


def test_the_pauses_between_broken_streams_grow_to_a_day():
    breaks, pauses = Breaks(), []
    for _ in range(7):
        breaks = breaks.after(600, now=1000)
        pauses.append(breaks.pause_left(now=1000) / 60)

    assert pauses == [0, 20, 80, 220, 520, 1140, 1440]
    assert breaks.pause_left(now=1000 + 24 * 3600) == 0
    assert breaks.pause_left(now=999) == 0
