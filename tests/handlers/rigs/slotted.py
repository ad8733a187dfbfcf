"""Two slots that are files, and a bootloader that gives an activated slot one try."""

from tests.handlers.rigs.base import Rig
from tests.support.device import OLD

# RAUC's custom backend. `env` holds the first slot, then the state of each.
_BOOTLOADER = """#!/bin/sh
cd "${0%/*}" && read -r first A B < env || exit
test ! -e "fail-$1-$2${3:+-$3}" || { echo "cannot write the environment" >&2; exit 1; }
usable() { eval "state=\\$$1"; test "$state" = good || test "$state" = untried; }
case $1 in
    get-current) exec cat running ;;
    get-primary) for slot in $first A B; do usable $slot && exec echo $slot; done; exit 0 ;;
    get-state) usable $2 && echo good || echo bad; exit 0 ;;
    set-primary) first=$2; eval "$2=untried" ;;
    set-state) eval "$2=$3" ;;
    *) exit 2 ;;
esac
echo "$first $A $B" > env.new && mv env.new env && echo "$*" >> calls
"""


class SlottedRig(Rig):
    @property
    def folder(self):
        return self.device.folder / f"{self.id}.slots"

    @property
    def bootloader(self):
        return self.folder / "bootloader"

    def make_slots(self):
        self.folder.mkdir()
        self.slot("A").write_text(OLD)
        self.slot("B").write_text("0.9")
        self.bootloader.write_text(_BOOTLOADER)
        self.bootloader.chmod(0o755)
        self.set_bootloader("A", A="good", B="good")
        (self.folder / "running").write_text("A")

    def slot(self, name):
        return self.folder / f"{name}.img"

    def content(self, name):
        return self.slot(name).read_text().rstrip("\0")

    @property
    def running(self):
        return (self.folder / "running").read_text()

    @property
    def states(self):
        """Each is good, untried, tried or bad."""
        return dict(zip("AB", (self.folder / "env").read_text().split()[1:], strict=True))

    @property
    def next(self):
        first = (self.folder / "env").read_text()[0]
        return next((s for s in (first, "A", "B") if self.states[s] in ("good", "untried")), None)

    def set_bootloader(self, first=None, **states):
        env = self.folder / "env"
        states = (self.states if env.exists() else {}) | states
        env.write_text(f"{first or env.read_text()[0]} {states['A']} {states['B']}\n")

    def break_bootloader(self, *call):
        """Returns the file to unlink to mend it."""
        marker = self.folder / "-".join(("fail", *call))
        marker.touch()
        return marker

    def reboot(self):
        slot = self.next
        assert slot, "the gateway is bricked: no slot is bootable"
        if self.states[slot] == "untried":
            self.set_bootloader(**{slot: "tried"})
        (self.folder / "running").write_text(slot)

    def version(self):
        running = self.content(self.running)
        if self.next == self.running and self.states[self.running] == "good":
            return running
        return f"{running}, but slot {self.next} boots next and the slots are {self.states}"

    def spoil(self):
        new = "B" if self.content("A") == OLD else "A"
        self.slot(new).write_text("half")
        self.set_bootloader(**{new: "bad"})
