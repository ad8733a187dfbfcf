"""The real swupdate, with slots and without."""

from tests.handlers.rigs.base import Rig
from tests.handlers.rigs.slotted import SlottedRig
from tests.support.device import NEW, OLD
from tests.support.releases import image
from tests.support.swu import SwuBuilder


class _WithSwupdate(Rig):
    @property
    def swu(self):
        return SwuBuilder(self.device.folder / f"{self.id}.keys")

    def remove_tool(self):
        self.table["program"] = ["no-such-swupdate"]
        return "no-such-swupdate"


class SwupdateRig(_WithSwupdate, SlottedRig):
    handler = "swupdate"

    def set_up(self):
        self.make_slots()
        bootloader = str(self.bootloader)
        self.device.add(
            self.id,
            handler="swupdate",
            slots={"A": "stable,a", "B": "stable,b"},
            running_slot=[bootloader, "get-current"],
            next_slot=[bootloader, "get-primary"],
            activate=[bootloader, "set-primary", "{slot}"],
            mark_good=[bootloader, "set-state", "{slot}", "good"],
            mark_bad=[bootloader, "set-state", "{slot}", "bad"],
            **self.swu.options,
        )

    def build(self, version=NEW, swu=None, **options):
        modes = {name.lower(): {self.slot(name): version.encode()} for name in "AB"}
        return (swu or self.swu).build(version, modes=modes, **options)

    def images(self, version=NEW, **options):
        return [image(self.id, version, self.build(version), **options)]


class InPlaceRig(_WithSwupdate):
    """Names no `handler`, and so is not among RIGS, which has one rig for each."""

    def set_up(self):
        self.device.path(self.id).write_text(OLD)
        initial = self.device.folder / f"{self.id}-initial.swu"
        initial.write_bytes(self.build(OLD))
        self.device.add(self.id, handler="swupdate", initial_artifact=initial, **self.swu.options)

    def build(self, version=NEW, swu=None, **options):
        files = {self.device.path(self.id): version.encode()}
        return (swu or self.swu).build(version, files, **options)

    def images(self, version=NEW, **options):
        return [image(self.id, version, self.build(version), **options)]

    def version(self):
        return self.device.path(self.id).read_text()

    def spoil(self):
        self.device.path(self.id).write_text("half")
