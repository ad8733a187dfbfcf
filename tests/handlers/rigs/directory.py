from tests.handlers.archives import Member, tar_of, texts_in, write_texts
from tests.handlers.rigs.base import Rig
from tests.support.device import NEW, OLD
from tests.support.releases import image


def texts_of(version):
    return {"version": version, f"lib/only-in-{version}": version}


class DirectoryRig(Rig):
    handler = "directory"

    @property
    def path(self):
        return self.device.folder / f"{self.id}.tree"

    def set_up(self):
        write_texts(self.path, texts_of(OLD))
        self.device.add(self.id, handler="directory", path=self.path.name)

    def images(self, version=NEW, **options):
        archive = tar_of(*(Member(name, text) for name, text in texts_of(version).items()))
        return [image(self.id, version, archive, **options)]

    def version(self):
        texts = texts_in(self.path)
        version = texts.get("version")
        return version if texts == texts_of(version) else f"mixed: {texts}"

    def remove_tool(self):
        self.table["restart"] = ["no-such-restarter"]
        return "no-such-restarter"

    def spoil(self):
        (self.path / "version").unlink()
