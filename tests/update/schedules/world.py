"""A model of a gateway, its modules and its server, for the real round to act on.

It knows the truth that the agent can only infer: what each module holds, and which slot runs.
"""

import hashlib
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from agent.domain.backend import Offer, Source
from agent.domain.errors import StepError, TransientError, WaitError
from agent.domain.handler import Effect, Traits
from agent.domain.recipe import Artifact, Digest, Image, Recipe

FIRST, TORN = "1", "torn"
KINDS = ("plain", "probed", "on_root", "rebooting", "irreversible")


class Crash(BaseException):
    """The agent's process is gone."""


@dataclass
class World:
    kinds: dict[str, str]  # by module id; one module may be of the kind "slot"
    boots: int = 0
    running: str = "A"
    next_slot: str = "A"
    on_trial: bool = False  # the next slot gets one boot to be marked good
    held: dict[tuple[str, str], str] = field(default_factory=dict)
    backups: dict[str, tuple[str, str]] = field(default_factory=dict)
    broken: set[tuple[str, str]] = field(default_factory=set)  # (step, module id)
    fell_back: bool = False
    tick: object = None  # awaited at each moment at which a schedule can make something happen
    violations: list[str] = field(default_factory=list)

    def require(self, holds, violation):
        """Noted rather than raised, since the round takes any exception for a failed step."""
        if not holds:
            self.violations.append(violation)

    def _place(self, module_id, slot=None):
        per_slot = self.kinds[module_id] in ("slot", "on_root")
        return module_id, (slot or self.running) if per_slot else ""

    def version(self, module_id, slot=None):
        return self.held.get(self._place(module_id, slot), FIRST)

    def versions(self):
        return {module_id: self.version(module_id) for module_id in self.kinds}

    def write(self, module_id, version, slot=None):
        self.held[self._place(module_id, slot)] = version

    def boot(self):
        self.boots += 1
        if self.on_trial and self.running == self.next_slot:
            self.next_slot, self.on_trial, self.fell_back = other(self.running), False, True
        self.running = self.next_slot


def other(slot):
    return "B" if slot == "A" else "A"


class ModelHandler:
    def __init__(self, world, module):
        self.world, self.id = world, module.id
        self.kind = world.kinds[module.id]

    async def _step(self, name):
        await self.world.tick()
        if (name, self.id) in self.world.broken:
            raise StepError(f"{name} is broken")

    async def probe(self):
        return self.world.version(self.id) if self.kind == "probed" else None

    async def check(self):
        pass

    async def prepare(self, request):
        return Traits(
            switches_root=self.kind == "slot",
            on_root=self.kind == "on_root",
            may_reboot=self.kind in ("slot", "rebooting"),
        )

    async def backup(self, job):
        await self._step("backup")
        self.world.backups[self.id] = self.world.version(self.id), self.world.running

    async def install(self, job):
        world = self.world
        _, slot = world.backups[self.id]
        if self.kind == "slot":
            world.require(world.running == slot, "the old slot was overwritten")
            slot = other(slot)
            # A new root file system comes with whatever the old one had on it.
            for module_id in (m for m, kind in world.kinds.items() if kind == "on_root"):
                world.write(module_id, world.version(module_id), slot)
        world.write(self.id, TORN, slot)
        await self._step("install")
        world.write(self.id, job.files[0].read_text(), slot)
        if self.kind == "slot":
            world.next_slot, world.on_trial = slot, True
        await world.tick()
        return Effect.REBOOT if self.kind in ("slot", "rebooting") else Effect.DONE

    async def resume(self, job):
        return Effect.DONE if self.kind == "slot" and await self.runs_new_slot(job) else None

    async def verify(self, job):
        await self._step("verify")

    async def commit(self, job):
        await self._step("commit")
        if self.kind == "slot":
            self.world.on_trial = False
        await self.world.tick()

    async def rollback(self, job):
        world = self.world
        version, slot = world.backups[self.id]
        await self._step("rollback")
        if self.kind == "slot":
            world.next_slot, world.on_trial = slot, False
            await world.tick()
            return Effect.DONE if world.running == slot else Effect.REBOOT
        world.require(self.kind != "on_root" or world.running == slot, "touched the other slot")
        world.write(self.id, TORN)
        await world.tick()
        world.write(self.id, version)
        return Effect.REBOOT if self.kind == "rebooting" else Effect.DONE

    async def verify_rollback(self, job):
        pass

    async def cleanup(self, job):
        await self._step("cleanup")
        self.world.backups.pop(self.id, None)


class SlotHandler(ModelHandler):
    async def backup(self, job):
        await super().backup(job)
        (job.work_dir / "old-slot").write_text(self.world.running)

    async def runs_new_slot(self, job):
        return self.world.running != (job.work_dir / "old-slot").read_text()

    async def verify_rollback(self, job):
        if await self.runs_new_slot(job) or self.world.next_slot != self.world.running:
            raise StepError("not on the old slot")


class ModelRebooter:
    automatic = True

    def __init__(self, world):
        self.world = world

    async def boot_id(self):
        return f"boot-{self.world.boots}"

    def check_pending(self, boot_id):
        pass

    async def reboot(self, boot_id):
        await self.world.tick()
        self.world.boot()
        return WaitError("rebooting")


class ModelServer:
    """Goes on offering an action after its final report, which is the harder case."""

    source = Source("model")
    poll_interval = 3600
    objection = "no offer"

    def __init__(self, world):
        self.world = world
        self.offer = self.recipe = None
        self.down = False
        self.finals = []
        self.last_heard = None

    def publish(self, version, orders):
        digest = Digest("sha256", hashlib.sha256(version.encode()).hexdigest())
        files = (Artifact("image", len(version), digest, version),)
        images = [
            Image(m, version, files, f"attribute.id=={m}", order=n) for m, n in orders.items()
        ]
        self.recipe = Recipe(version, version, version, version, tuple(images))
        self.offer = Offer(version, version)

    def _reach(self):
        if self.down:
            raise TransientError("the server is down")

    async def poll(self, system):
        await self.world.tick()
        self._reach()
        self.last_heard = {module.id: module.version for module in system.modules}
        return self.offer

    async def read_recipe(self, offer):
        self._reach()
        return self.recipe

    async def send(self, report):
        self._reach()
        if report.status.final:
            await self.world.tick()
            self.finals.append(report)
            self.last_heard = None
            await self.world.tick()

    @asynccontextmanager
    async def open_artifact(self, artifact, offset, *, decode=False):
        self._reach()
        yield _Stream([b"", artifact.url.encode()])


@dataclass
class _Stream:
    pieces: list[bytes]
    offset: int = 0
    encoded: bool = False

    async def read(self):
        return self.pieces.pop()
