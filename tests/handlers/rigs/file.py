from tests.handlers.rigs.base import Rig
from tests.support.device import NEW
from tests.support.releases import image


class FileRig(Rig):
    handler = "file"

    def set_up(self):
        self.device.add_file(self.id)

    def images(self, version=NEW, **options):
        return [image(self.id, version, **options)]

    def version(self):
        path = self.device.path(self.id)
        return path.read_text() if path.exists() else "missing"

    def remove_tool(self):
        self.table["restart"] = ["no-such-restarter"]
        return "no-such-restarter"

    def spoil(self):
        self.device.path(self.id).write_text("half")
