"""Debian root file systems, built with mmdebstrap from the host's apt sources, and cached.

A cached tree is shared and must not be changed: copy it, or mount an overlay on it.
"""

import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

SUITES = {"12": "bookworm", "13": "trixie"}
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_BUILD_TIMEOUT = 3600
# What lets the host's apt through to its mirror. Hooks and package preferences stay behind.
_ACCESS_OPTIONS = ("Check-Valid-Until", "Check-Date", "http::Proxy", "https::Proxy")


class TestbedError(Exception):
    """The testbed cannot be set up. The text says why."""

    __test__ = False


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "soup-agent"
    folder = Path(os.environ.get("SOUP_TESTBED_CACHE") or default / "testbed")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def rootfs(suite, packages=(), arch="amd64", *, variant="minbase", options=()) -> Path:
    """The folder of a system with `packages`, built unless it is cached. Needs root.

    The variant "extract" only unpacks, and so works for any architecture. `options` are further
    arguments to mmdebstrap. Callers that ask for the same tree at once wait for one build.
    """
    sources = apt_sources(suite)
    recipe = [sources, sorted(packages), arch, variant, list(options)]
    key = hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:12]
    tree = cache_folder() / f"{suite}-{arch}-{key}"
    with open(f"{tree}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.is_dir():
            arguments = [f"--variant={variant}", f"--architectures={arch}", *options]
            if packages:
                arguments.append(f"--include={','.join(sorted(packages))}")
            _build(tree, suite, sources, arguments)
    return tree


def apt_sources(suite) -> list[str]:
    """The host's entries for Debian itself, as one-line entries for `suite`."""
    fields = "$(ORIGIN) $(REPO_URI) $(CODENAME)"
    targets = _output("apt-get", "indextargets", "--format", fields, "Created-By: Packages")
    entries = {}
    for uri, pocket in re.findall(r"(?m)^Debian (\S+) [a-z]+(|-updates|-security)$", targets):
        entries.setdefault(pocket, f"deb {uri} {suite}{pocket} main")
    if "" not in entries:
        raise TestbedError("apt knows no Debian mirror here; on a Debian host, run apt-get update")
    return [entries[pocket] for pocket in sorted(entries)]


def _build(tree, suite, sources, arguments):
    if os.geteuid() != 0 or not shutil.which("mmdebstrap"):
        raise TestbedError("building a root file system needs root and mmdebstrap")
    partial, log = Path(f"{tree}.partial"), Path(f"{tree}.log")
    shutil.rmtree(partial, ignore_errors=True)
    command = [
        # Its mounts of /dev and /proc go with the namespace, even if the build is killed.
        *("unshare", "--mount", "mmdebstrap", "--mode=root", f"--keyring={KEYRING}"),
        "--dpkgopt=path-exclude=/usr/share/locale/*",
        *(f"--aptopt={option}" for option in _access_options()),
        *(*arguments, suite, str(partial), *sources),
    ]
    with log.open("w") as output:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, timeout=_BUILD_TIMEOUT
        )
    if done.returncode != 0:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-15:])
        raise TestbedError(f"mmdebstrap failed; the end of {log}:\n{tail}")
    partial.rename(tree)


def _access_options():
    return _output("apt-config", "dump", *(f"Acquire::{o}" for o in _ACCESS_OPTIONS)).splitlines()


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
