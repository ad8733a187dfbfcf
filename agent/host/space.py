"""Free disk space. Blocks: call it in a thread."""

import errno
import shutil
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from agent.domain.errors import NoSpaceError
from agent.host.files import nearest_existing


def require_space(needs: Iterable[tuple[Path, int]]) -> None:
    """Raises NoSpaceError unless each file system has room for the sum of what goes onto it."""
    totals: Counter[int] = Counter()
    places: dict[int, Path] = {}
    for path, size in needs:
        place = nearest_existing(path)
        device = place.stat().st_dev
        totals[device] += size
        places.setdefault(device, place)
    for device, needed in totals.items():
        if needed > shutil.disk_usage(places[device]).free:
            raise no_space(places[device], needed)


def no_space(path: Path, needed: int) -> NoSpaceError:
    free = shutil.disk_usage(nearest_existing(path)).free
    return NoSpaceError(
        f"not enough space in {path}: {needed} bytes needed, {free} bytes free; free some space"
    )


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
