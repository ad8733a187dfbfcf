from tests.handlers.archives import write_texts
from tests.handlers.rigs.directory import DirectoryRig, texts_of
from tests.handlers.stock_modules import stock_module
from tests.support.device import OLD


class MenderRig(DirectoryRig):
    """The stock `directory` module, which is the hardest to keep safe."""

    handler = "mender"

    def set_up(self):
        write_texts(self.path, texts_of(OLD))
        module, added = stock_module("directory"), {"dest_dir": self.path}
        self.device.add(self.id, handler="mender", module=module, files=added)

    def remove_tool(self):
        self.table["module"] = "no-such-module"
        return "no-such-module"
