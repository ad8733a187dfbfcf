"""gooseBit, a DDI server that others wrote, on loopback and with a scratch database."""

import fcntl
import hashlib
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import aiohttp

from tests.support.daemons import free_port, listening
from tests.support.tools import unavailable
from tests.testbed.rootfs import cache_folder

REQUIREMENTS = Path(__file__).with_name("goosebit-requirements.txt")
# gooseBit's own entry point listens on every interface, and expects its tables to exist.
_SERVE = """
import asyncio, os, sys
os.chdir(sys.argv[1])
os.environ["GOOSEBIT_DB_URI"] = f"sqlite:///{sys.argv[1]}/db.sqlite3"
os.environ["GOOSEBIT_ARTIFACTS_DIR"] = f"{sys.argv[1]}/artifacts"
os.environ["GOOSEBIT_DEVICE_AUTH__ENABLE"] = "true"
os.environ["GOOSEBIT_DEVICE_AUTH__MODE"] = "setup"
import goosebit, uvicorn
from goosebit.db.config import TORTOISE_CONF
from tortoise import Tortoise

async def create_tables():
    await Tortoise.init(config=TORTOISE_CONF)
    await Tortoise.generate_schemas()
    await Tortoise.close_connections()

asyncio.run(create_tables())
uvicorn.run(goosebit.app, host="127.0.0.1", port=int(sys.argv[2]))
"""


class GooseBit:
    def __init__(self, url):
        self.url = url
        self._headers = {}

    def configure(self, folder):
        """The tables that a device needs. There is no [trust]: its handler has to check."""
        (folder / "token").write_text("device-token\n")
        return f'[server]\nkind = "hawkbit"\nurl = "{self.url}"\nauth.token_file = "token"\n'

    async def roll_out(self, filename, content):
        form = aiohttp.FormData()
        form.add_field("file", content, filename=filename)
        software = await self.call("PUT", "/api/v1/software", data=form)
        rollout = {"name": filename, "feed": "default", "software_id": software["id"]}
        await self.call("PUT", "/api/v1/rollouts", json=rollout)

    async def device(self, device_id):
        path = f"/api/v1/devices/{device_id}"
        return await self.call("GET", path) | await self.call("GET", f"{path}/log")

    async def call(self, method, path, **options):
        """A request to the management API."""
        async with aiohttp.ClientSession(self.url, raise_for_status=True) as session:
            if not self._headers:
                login = {"username": "admin@example.com", "password": "for this test only"}
                async with session.post("/setup", data=login) as reply:
                    token = (await reply.json())["access_token"]
                self._headers = {"Authorization": f"Bearer {token}"}
            async with session.request(method, path, headers=self._headers, **options) as reply:
                return await reply.json()


@contextmanager
def running_goosebit(folder):
    python, port = _environment(), free_port()
    with listening([python, "-I", "-c", _SERVE, folder, str(port)], port, folder / "goosebit.log"):
        yield GooseBit(f"http://127.0.0.1:{port}")


def _environment():
    """The Python of a cached virtual environment, apart from the agent's own libraries."""
    key = hashlib.sha256(REQUIREMENTS.read_bytes() + sys.version.encode()).hexdigest()[:12]
    folder = cache_folder() / f"goosebit-{key}"
    python, ready = folder / "bin" / "python", folder / "ready"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not ready.exists():
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            # Most of what it installs is never imported, so compiling it all would be wasted.
            pip = [python, "-m", "pip", "install", "--no-deps", "--no-compile", "-r", REQUIREMENTS]
            result = subprocess.run(pip, capture_output=True, text=True, check=False)
            if result.returncode:
                unavailable(f"cannot install gooseBit: {result.stderr[-500:]}")
            ready.touch()
    return python
