"""Runs the container scenarios, or leaves a container running with a shell."""

import argparse
import asyncio
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.testbed.container.gateway import TARGETS
from tests.testbed.container.playground import play
from tests.testbed.images import arm64_image, container_image
from tests.testbed.packages import ROOT, build_stale
from tests.testbed.rootfs import TestbedError


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.testbed.container",
        description=__doc__,
        epilog="Other arguments go to pytest, such as: -k self_update",
        allow_abbrev=False,
    )
    parser.add_argument("--shell", action="store_true", help="boot a gateway and open a shell")
    parser.add_argument("--debian", choices=TARGETS, default="12", help="with --shell: the release")
    parser.add_argument(
        "--recipes", type=Path, metavar="DIR", help="with --shell: a folder to serve"
    )
    options, for_pytest = parser.parse_known_args()
    if options.shell and for_pytest:
        parser.error(f"unrecognized arguments: {' '.join(for_pytest)}")
    if options.recipes and not (options.shell and options.recipes.is_dir()):
        parser.error("--recipes needs --shell, and a folder that exists")
    if os.geteuid() != 0 or platform.machine() != "x86_64":
        raise TestbedError("the container testbed needs root on an amd64 machine")

    releases = [options.debian] if options.shell else list(TARGETS)
    targets = [TARGETS[release] for release in releases]
    print("Building the packages and images that are not cached", flush=True)
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            pool.submit(build_stale, targets if options.shell else [*targets, "debian12-arm64"])
        ]
        jobs += [pool.submit(container_image, release) for release in releases]
        jobs += [] if options.shell else [pool.submit(arm64_image)]
        for job in jobs:
            job.result()
    if options.shell:
        return asyncio.run(play(options.debian, options.recipes))
    # The scenarios spend much of their time waiting.
    workers = min(len(os.sched_getaffinity(0)) + 1, 6)
    pytest = [sys.executable, "-m", "pytest", "-q", f"-n{workers}", "--dist=worksteal"]
    pytest.append("--timeout=900")
    return subprocess.call([*pytest, Path(__file__).parent, *for_pytest], cwd=ROOT)


try:
    sys.exit(main())
except (TestbedError, subprocess.CalledProcessError) as error:
    sys.exit(f"testbed: {error}")
except (KeyboardInterrupt, asyncio.CancelledError):
    sys.exit(130)
