"""The gateway's root file system, its RAUC bundles and its disk.

They are cached until the package or a file that goes into them changes.
"""

import fcntl
import hashlib
import shutil
import struct
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.device import NEW, OLD
from tests.support.swu import Certificate
from tests.testbed.rootfs import SUITES, TestbedError, cache_folder, rootfs

HERE = Path(__file__).parent
MIB, SECTOR = 1024 * 1024, 512
# Start and size in MiB.
PARTITIONS = {"boot": (1, 7), "A": (8, 512), "B": (520, 512), "data": (1032, 1024)}
_IMAGE_SIZE = "300M"
_PACKAGES = (
    *("systemd", "systemd-sysv", "dbus", "ca-certificates", "openssl", "tzdata", "busybox"),
    *("python3", "python3-systemd", "rauc", "rauc-service", "grub-common", "grub-pc-bin"),
    *("linux-image-cloud-amd64", "tiny-initramfs"),
)
_NO_MANUALS = tuple(f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "man"))
_GRUB_MODULES = "biosdisk part_msdos ext2 normal linux loadenv test boot"
# Run inside the new system. The emulated gateway must download and write whatever stays.
_FINISH = f"""
dpkg --install /soup-agent.deb
grub-mkimage -O i386-pc -p '(hd0,msdos1)' -o /out/core.img {_GRUB_MODULES}
cp /usr/lib/grub/i386-pc/boot.img /out
grub-editenv /out/grubenv set ORDER='A B' A_OK=1 A_TRY=0 B_OK=0 B_TRY=0
rm -f /vmlinuz* /initrd* && mv /boot/vmlinuz-* /vmlinuz

kernel=$(ls /lib/modules)
modprobe -S $kernel -a --show-depends virtio_pci virtio_net loop squashfs dm-verity |
    cut -d' ' -f2 > /needed
find /lib/modules -name '*.ko' | grep -vFxf /needed | xargs rm
depmod $kernel
rm -rf /needed /soup-agent.deb /boot/* /usr/lib/grub /usr/share/grub /usr/share/perl \\
    /usr/lib/*/perl /usr/lib/*/libperl* /usr/lib/*/gconv /var/cache/* /var/log/* \\
    /var/lib/apt/lists/* /etc/apt/sources.list /etc/resolv.conf \\
    /lib/systemd/system-generators/* \\
    /etc/systemd/system/*.wants/*.timer /lib/systemd/system/timers.target.wants
find /usr/bin /usr/sbin -name 'grub-*' ! -name grub-editenv -delete
cd /lib/systemd/system/sysinit.target.wants
ls | grep -v -e journald -e tmpfiles-setup.service | xargs rm

mkdir -p /data /var/lib/soup-agent /etc/systemd/journald.conf.d
ln -sf /data/agent.toml /etc/soup-agent/agent.toml
echo gateway > /etc/hostname
systemd-id128 new > /etc/machine-id
printf '[Journal]\\nForwardToConsole=yes\\nTTYPath=/dev/ttyS2\\n' \\
    > /etc/systemd/journald.conf.d/testbed.conf
"""
# What each kind of bundle changes in the image, as commands of debugfs.
FLAWS = {
    "good": "",
    "unhealthy": "write /dev/null /etc/unhealthy",
    "unbootable": "rm /usr/sbin/testbed-init",
}


class Images:
    def __init__(self, deb):
        self.folder = cache_folder() / "qemu"
        base = rootfs(SUITES["12"], _PACKAGES, options=_NO_MANUALS)
        sources = [deb, Path(__file__), *sorted((HERE / "guest").rglob("*"))]
        digest = hashlib.sha256(bytes(base))
        for source in filter(Path.is_file, sources):
            digest.update(source.read_bytes())
        stamp = self.folder / f"built-{digest.hexdigest()[:12]}"
        with self._locked():
            if not stamp.exists():
                shutil.rmtree(self.folder, ignore_errors=True)
                self._build(base, deb)
                stamp.touch()

    def bundle(self, kind="good"):
        """Version NEW."""
        path = self.folder / f"{kind}.raucb"
        with self._locked(), tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            if not path.exists():
                self._make_bundle(Path(scratch), FLAWS[kind]).rename(path)
        return path

    def make_disk(self, path, data):
        """Slot A has version OLD, slot B is empty, and the data partition has the folder `data`."""
        with path.open("wb") as disk:
            disk.truncate(sum(PARTITIONS["data"]) * MIB)
            disk.write((self.folder / "boot.img").read_bytes()[:440].ljust(446, b"\0"))
            for start, size in PARTITIONS.values():
                sectors = (start * MIB // SECTOR, size * MIB // SECTOR)
                disk.write(struct.pack("<B3xB3xII", 0, 0x83, *sectors))
            disk.write(b"\x55\xaa" + (self.folder / "core.img").read_bytes())
            disk.seek(PARTITIONS["A"][0] * MIB)
            with (self.folder / "rootfs.img").open("rb") as image:
                shutil.copyfileobj(image, disk, MIB)
        with tempfile.TemporaryDirectory() as boot:
            shutil.copy(HERE / "grub.cfg", boot)
            shutil.copy(self.folder / "grubenv", boot)
            _make_partition(path, "boot", boot)
        start, size = PARTITIONS["boot"]
        with path.open("rb") as disk:
            disk.seek(start * MIB)
            offset = disk.read(size * MIB).index((self.folder / "grubenv").read_bytes())
        (data / "grubenv-offset").write_text(str(offset))
        _make_partition(path, "data", data)

    def _build(self, base, deb):
        tree = self.folder / "tree"
        Certificate(self.folder)
        _run("cp", "--archive", base, tree)
        shutil.copytree(HERE / "guest", tree, dirs_exist_ok=True)
        shutil.copy(self.folder / "certificate.pem", tree / "etc/rauc")
        shutil.copy(deb, tree / "soup-agent.deb")
        (tree / "etc/image-version").write_text(OLD)
        (tree / "out").mkdir()
        _run("env", "-i", "PATH=/usr/sbin:/usr/bin", "chroot", tree, "sh", "-ec", _FINISH)
        for product in (tree / "out").iterdir():
            product.rename(self.folder / product.name)
        (tree / "out").rmdir()
        _make_ext4(tree, self.folder / "rootfs.img", _IMAGE_SIZE)
        shutil.rmtree(tree)

    def _make_bundle(self, scratch, flaw):
        source, bundle = scratch / "source", scratch / "update.raucb"
        source.mkdir()
        _run("cp", "--sparse=always", self.folder / "rootfs.img", source)
        (scratch / "version").write_text(NEW)
        edits = f"rm /etc/image-version\nwrite version /etc/image-version\n{flaw}\n"
        (scratch / "edits").write_text(edits)
        _run("debugfs", "-w", "-f", "edits", source / "rootfs.img", cwd=scratch)
        (source / "manifest.raucm").write_text(
            f"[update]\ncompatible=soup-agent testbed\nversion={NEW}\n"
            "[bundle]\nformat=verity\n[image.rootfs]\nfilename=rootfs.img\n"
        )
        keys = (f"--cert={self.folder}/certificate.pem", f"--key={self.folder}/key.pem")
        quick = "--mksquashfs-args=-comp zstd -Xcompression-level 3"
        _run("rauc", "bundle", *keys, quick, source, bundle)
        return bundle

    @contextmanager
    def _locked(self):
        with open(f"{self.folder}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _make_partition(disk, name, content):
    start, size = PARTITIONS[name]
    options = ("-O", "^has_journal") if name == "boot" else ()
    _make_ext4(content, disk, f"{size}M", "-E", f"offset={start * MIB},nodiscard", *options)


def _make_ext4(content, path, size, *options):
    _run("mke2fs", "-qF", "-t", "ext4", "-b", "4096", "-d", content, *options, path, size)


def _run(*command, cwd=None):
    done = subprocess.run(
        command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=1800
    )
    if done.returncode != 0:
        raise TestbedError(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
