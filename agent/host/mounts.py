"""Which partition a path lies on, and whether that is mounted. Reading the tables blocks."""

import os
import re
from contextlib import suppress
from pathlib import Path

_MOUNTED = Path("/proc/self/mountinfo")
_PARTITIONS, _DEVICES = Path("/proc/partitions"), Path("/dev")
_FSTAB = Path("/etc/fstab")
# Their answers come from a server or a program, which may be gone.
_SERVED = re.compile(r"nfs\d?|cifs|smb3|9p|ceph|afs|coda|autofs|fuse(\..*)?")


class Mounts:
    """As they are at one moment. Only the constructor blocks."""

    def __init__(self) -> None:
        self._mounted: set[str] = set()
        with suppress(OSError):
            self._mounted = mount_points()
        self._expected = {
            os.path.realpath(_unescaped(row[1]))
            for row in _rows(_FSTAB, 4)
            if row[1].startswith("/") and "noauto" not in row[3].split(",")
        }

    def point_of(self, target: Path) -> str | None:
        """None for the root file system."""
        return next((p for p in _folders_above(target) if p in self._mounted), None)

    def lacks(self, point: str) -> bool:
        return bool(self._mounted) and point not in self._mounted

    def awaited(self, target: Path, earlier: str | None) -> str | None:
        """The mount point that `target` needs and lacks: by fstab, or by where it was `earlier`."""
        for point in _folders_above(target):
            if self.lacks(point) and (point in self._expected or point == earlier):
                return point
        return None


def mount_points() -> set[str]:
    """Raises OSError."""
    lines = os.fsdecode(_MOUNTED.read_bytes()).split("\n")
    return {_unescaped(line.split(" ", 5)[4]) for line in lines if line}


def local_mount_points() -> list[str]:
    rows = [row for row in _rows(_MOUNTED, 10) if "-" in row[6:-1]]
    kinds = {_unescaped(row[4]): row[row.index("-", 6) + 1] for row in rows}  # the topmost counts
    return [point for point, kind in kinds.items() if not _SERVED.fullmatch(kind)]


def local_block_devices() -> list[Path]:
    """Disks and partitions. Opening a drive for discs may move its tray."""
    names = (row[3] for row in _rows(_PARTITIONS, 4) if row[0].isdecimal())
    return [_DEVICES / name for name in names if not name.startswith(("nbd", "rbd", "sr", "fd"))]


def _folders_above(target: Path) -> list[str]:
    """The nearest first, without the root."""
    names = str(target).split("/") if target.is_absolute() else []
    return ["/".join(names[:count]) for count in range(len(names) - 1, 1, -1)]


def _rows(table: Path, width: int) -> list[list[str]]:
    with suppress(OSError):
        rows = map(str.split, os.fsdecode(table.read_bytes()).split("\n"))
        return [row for row in rows if len(row) >= width and not row[0].startswith("#")]
    return []


def _unescaped(field: str) -> str:
    if "\\" not in field:
        return field
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
