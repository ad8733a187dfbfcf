"""What a test needs in order to treat all handlers alike."""

from abc import ABC, abstractmethod

from tests.support.device import NEW


class Rig(ABC):
    """A module of one handler on a Device, at version OLD once the rig is entered.

    A rig keeps its files in the device's folder and nothing about them in memory, so one that
    is made but not entered can examine a copy of that folder.
    """

    handler: str  # as in the configuration
    needs_root = False

    def __init__(self, device, module_id=None):
        self.device = device
        self.id = module_id or self.handler

    def __enter__(self):
        try:
            self.set_up()
        except BaseException:
            self.tear_down()
            raise
        return self

    def __exit__(self, *_):
        self.tear_down()

    @property
    def table(self):
        """The module's `[[modules]]` table, to change at will."""
        return self.device.modules[self.id]

    @abstractmethod
    def set_up(self):
        """Put version OLD in place, and add the module to the device."""

    def tear_down(self):
        """End what `set_up` started."""
        return

    @abstractmethod
    def images(self, version=NEW, **options):
        """The simulator's Images, one a file, for this version. `options` go to each."""

    @abstractmethod
    def version(self):
        """What the module really holds, without asking the agent. Anything mixed is no version."""

    def leftovers(self):
        """What the handler has left outside the state folder, which an ended update must not."""
        return sorted(self.device.folder.rglob(".*.soup-*"))

    def reboot(self):
        """The gateway has rebooted or lost power, and the agent is about to start again."""
        return

    @abstractmethod
    def remove_tool(self):
        """Configure the module so that a program it needs is missing. Returns its name."""

    @abstractmethod
    def spoil(self):
        """After an install: leave things as if it had got only half way."""
