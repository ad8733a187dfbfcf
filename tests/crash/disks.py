"""ext4 on loop devices that can lose power: only what reached the image survives. Needs root."""

import asyncio
import ctypes
import errno
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from tests.support.disks import tmpfs
from tests.support.tools import require, unavailable

_CLONE_NEWNS = 0x20000
# Nothing is written unless someone asks for it, and ext4 does not make up for a missing fsync.
_OPTIONS = "loop,noatime,commit=600,noauto_da_alloc"
_libc = ctypes.CDLL(None, use_errno=True)


def with_disks(folder, work):
    """Await `work(disks)` in a thread with its own mount namespace, which ends with it."""
    mkfs = require("mkfs.ext4")
    if not Path("/dev/loop-control").exists():
        unavailable("needs loop devices")

    def isolated():
        if _libc.unshare(_CLONE_NEWNS) != 0:
            unavailable(f"cannot make a mount namespace: {os.strerror(ctypes.get_errno())}")
        _run("mount", "--make-rprivate", "/")
        with tmpfs(folder / "images", "1g") as images:
            blank = images / "blank"
            # No background initialisation, which would commit the journal now and then.
            eager = "lazy_itable_init=0,lazy_journal_init=0"
            _run(mkfs, "-q", "-b", "4096", "-I", "256", "-N", "512", "-E", eager, blank, "256M")
            _run("fallocate", "--dig-holes", blank)
            return asyncio.run(work(Disks(blank)))

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(isolated).result()


def join_namespace_of(thread_id):
    descriptor = os.open(f"/proc/{thread_id}/ns/mnt", os.O_RDONLY)
    assert _libc.setns(descriptor, _CLONE_NEWNS) == 0
    os.close(descriptor)


class Disks:
    """An fsync commits its whole file system's journal, so each mount point has its own image."""

    def __init__(self, blank):
        self._blank = blank
        self._images = {}

    @property
    def mounts(self):
        return list(self._images)

    @contextmanager
    def mounted(self, *folders):
        try:
            for number, folder in enumerate(folders):
                image = self._blank.with_name(f"disk-{number}")
                _copy(self._blank, image)
                _run("mount", "-t", "ext4", "-o", _OPTIONS, image, folder)
                self._images[folder] = image
            yield
        finally:
            while self._images:
                folder, image = self._images.popitem()
                _run("umount", "--lazy", folder)
                image.unlink()

    def sync(self):
        sync_file_systems(self.mounts)

    def cut(self, *, commit_journal=False):
        """Every writer must be dead."""
        for folder, image in self._images.items():
            if commit_journal:
                descriptor = os.open(folder, os.O_RDONLY)
                os.fsync(descriptor)
                os.close(descriptor)
            survivor = image.with_suffix(".cut")
            _snapshot(folder, image, survivor)
            _run("umount", "--lazy", folder)
            survivor.replace(image)
            _run("mount", "-t", "ext4", "-o", _OPTIONS, image, folder)


def sync_file_systems(folders):
    for folder in folders:
        descriptor = os.open(folder, os.O_RDONLY)
        assert _libc.syncfs(descriptor) == 0
        os.close(descriptor)


def _snapshot(folder, image, copy):
    """Of one instant: a copy that overlapped a write is a state that no disk was ever in."""
    device = folder.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    for _ in range(1000):
        before = counters.read_text().split()
        _copy(image, copy)
        if counters.read_text().split() == before and before[8] == "0":  # requests in flight
            return
    raise TimeoutError(f"something keeps writing to {folder}")


def _copy(source, target):
    """Keeps the holes, which are nearly all of an image."""
    with source.open("rb", 0) as original, target.open("wb", 0) as copy:
        copy.truncate(source.stat().st_size)
        end = 0
        while True:
            try:
                start = original.seek(end, os.SEEK_DATA)
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return
                raise
            end = original.seek(start, os.SEEK_HOLE)
            os.pwrite(copy.fileno(), os.pread(original.fileno(), end - start, start), start)


def _run(*argv):
    subprocess.run(argv, check=True, stdout=subprocess.DEVNULL, timeout=120)
