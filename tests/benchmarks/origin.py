"""What a device talks to: the simulator for the Install API, and nginx for files and TLS."""

import os
import shutil
import subprocess
import tempfile
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import trustme

from agent.simulator import Image, Simulator
from tests.benchmarks.processes import MIB
from tests.support.device import Device
from tests.support.nginx import nginx, tls


class Origin:
    def __init__(self, folder, server):
        self.folder, self.server = folder, server
        self.files = folder / "files"
        self.files.mkdir()
        self.ca_file = folder / "ca.pem"
        self._authority = trustme.CA()
        self._authority.cert_pem.write_to_path(self.ca_file)

    @contextmanager
    def nginx(self, directives="", *, secure=False):
        """Yields the URL of `files`."""
        home = Path(tempfile.mkdtemp(dir=self.folder))
        if secure:
            directives += tls(home, self._authority.issue_cert("127.0.0.1"))
            directives += "ssl_protocols TLSv1.2 TLSv1.3;"
        with nginx(home, f"root {self.files}; {directives}") as url:
            yield url

    def random_file(self, name, size):
        with (self.files / name).open("wb") as file:
            for start in range(0, size, MIB):
                file.write(os.urandom(min(MIB, size - start)))
        return self.files / name

    @contextmanager
    def device(self, module_ids=("gw",)):
        """A new one with `file` modules, which is removed afterwards."""
        device = Device(Path(tempfile.mkdtemp(dir=self.folder)), self.server)
        for module_id in module_ids:
            device.add_file(module_id)
        try:
            yield device
        finally:
            shutil.rmtree(device.folder)

    async def publish(self, files, url=None):
        """`files` maps modules to paths. Without `url`, the simulator serves them itself."""
        images = [
            Image(f"attribute.id=={i}", path, extra={"_url": f"{url}/{path.name}"} if url else {})
            for i, path in files.items()
        ]
        return await self.server.publish("2.0", images)

    @contextmanager
    def succeeding(self, recipe):
        """Offers the recipe. No figure counts unless the block ends with one reported success."""
        before = len(self.server.final_reports)
        self.server.offer(recipe)
        yield
        statuses = [report["status"] for report in self.server.final_reports[before:]]
        assert statuses == ["FINISHED"], statuses


@asynccontextmanager
async def open_origin(*, rate_limits=False):
    # Not /tmp, which may be in memory.
    with tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp")) as scratch:
        # Each device then gets a part of the disk to itself. Without a journal, ext4 would search
        # past every inode that the run before has freed, for each file that it creates.
        subprocess.run(["chattr", "+T", scratch], stderr=subprocess.DEVNULL, check=False)
        async with Simulator(rate_limits=rate_limits) as server:
            yield Origin(Path(scratch), server)
