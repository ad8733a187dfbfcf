"""How much memory a child process could take without harm. Blocks."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# For cgroup v2 and v1: the mount, the limits, the usage, and the prefix of keys in memory.stat.
_UNIFIED = ("sys/fs/cgroup", ("memory.max", "memory.high"), "memory.current", "")
_LEGACY = ("sys/fs/cgroup/memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_")


def available_memory(root: Path = Path("/")) -> int:
    """The least of MemAvailable and the room in each enclosing cgroup. 0 if it is unknown."""
    try:
        machine = _figures(root / "proc/meminfo")["MemAvailable:"] * 1024
    except (OSError, KeyError, ValueError):
        return 0
    return max(0, min([machine, *_room_in_cgroups(root)]))


def _room_in_cgroups(root: Path) -> Iterator[int]:
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limits, usage, prefix = _LEGACY if controllers else _UNIFIED
        own = Path(name.lstrip("/"))
        for group in (root / mount / level for level in (own, *own.parents)):
            for limit in limits:
                with suppress(OSError, KeyError, ValueError):  # no such limit, or "max"
                    room = int((group / limit).read_text()) - int((group / usage).read_text())
                    # Cached files count as used, but the kernel gives them up.
                    stat = _figures(group / "memory.stat")
                    yield room + stat[f"{prefix}active_file"] + stat[f"{prefix}inactive_file"]


def _figures(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
