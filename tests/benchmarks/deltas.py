"""Bytes on the wire for real releases of a package tree, end to end through the agent.

Run it with `make bench ARGS=deltas`. It needs zstd, and pip's access to PyPI.
"""

import asyncio
import calendar
import filecmp
import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from agent.artifacts.zstd import memory_needed
from agent.domain.text import describe_size
from agent.simulator.folder import serve_folder
from tests.support.device import Device

PACKAGE, NEW = "Django", "5.1.4"
OLD = {"5.1.3": "a bug-fix release", "5.0.9": "a feature release"}
AIM = 0.1
# From a bare interpreter, because a child's peak begins at its parent's size.
PEAK_OF_CHILD = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"
)


def output_of(*argv):
    return subprocess.run(argv, stdout=subprocess.PIPE, check=True).stdout


def package_tree(version, folder):
    """The wheel's files as an uncompressed tar, sorted, with the times that the wheel gives."""
    wheels, path = folder / version, folder / f"{version}.tar"
    pip = (sys.executable, "-m", "pip", "download", "-qq", "--no-deps", "--only-binary=:all:")
    output_of(*pip, "-d", wheels, f"{PACKAGE}=={version}")
    with zipfile.ZipFile(next(wheels.iterdir())) as wheel, tarfile.open(path, "w") as tar:
        for name in sorted(wheel.namelist()):
            member, data = tarfile.TarInfo(name), wheel.read(name)
            member.size, member.mtime = len(data), calendar.timegm(wheel.getinfo(name).date_time)
            tar.addfile(member, io.BytesIO(data))
    return path


async def update(old, new, entry, folder):
    """The bytes of all replies' bodies: token, recipe and signature included."""
    image = {"filename": new.name, "_moduleQuery": "attribute.id==gw", "_deltas": [entry]}
    recipe = {"software": {"version": NEW, "images": [image]}}
    (new.parent / "recipe.json").write_text(json.dumps(recipe))
    async with serve_folder(new.parent, 0, lambda _: None) as served:
        device = Device(folder, served.server)
        device.add_file("gw")
        shutil.copyfile(old, device.path("gw"))
        result = await device.cli("run", "--once")
        assert result.code == 0, result.stderr
        assert filecmp.cmp(new, device.path("gw"), shallow=False)
        return sum(exchange.bytes_sent for exchange in served.server.requests)


def measure() -> list[tuple[str, str, str, bool]]:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        new = package_tree(NEW, folder)
        size = new.stat().st_size
        wholes = {
            "the plain tar": size,
            "the tar at zstd -9": len(output_of("zstd", "-9qc", new)),
        }
        for version, kind in OLD.items():
            old, name = package_tree(version, folder), f"{PACKAGE} {version} to {NEW} ({kind})"
            entry = json.loads(output_of(sys.executable, "-m", "agent", "delta", old, new))
            sent = asyncio.run(update(old, new, entry, folder / f"device-{version}"))
            for whole, length in wholes.items():
                result = f"{sent / length:.2%} ({sent:,} of {length:,} bytes)"
                met = sent <= AIM * length
                rows.append((f"{name}: bytes against {whole}", f"at most {AIM:.0%}", result, met))
            zstd = ("zstd", "-dqc", f"--patch-from={old}", folder / entry["filename"])
            peak = int(output_of(sys.executable, "-Sc", PEAK_OF_CHILD, *zstd))
            stated = memory_needed(old.stat().st_size, size)
            target = f"at most the stated {describe_size(stated)}"
            rows.append((f"{name}: zstd's peak RSS", target, describe_size(peak), peak <= stated))
    return rows
