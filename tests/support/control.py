"""Talks to a daemon's control socket, and holds every reply to the OpenAPI document."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp
from jsonschema import Draft202012Validator
from yarl import URL

from agent.control.routes import OPENAPI
from agent.daemon.configuration import read_configuration
from agent.daemon.service import Daemon
from agent.update.activity import Activity
from tests.support.device import eventually

DOCUMENT = json.loads(OPENAPI.read_text())


def gate(name="go"):
    """Shell text that waits, a minute at most, until the test creates this file."""
    return f"for _ in $(seq 3000); do test -e {name} && break; sleep 0.02; done"


def resolve(node):
    if "$ref" not in node:
        return node
    _, _, kind, name = node["$ref"].split("/")
    return DOCUMENT["components"][kind][name]


def conform(value, schema):
    """Stricter than the document, which lets later versions add members: none may be missing
    from it today."""
    Draft202012Validator(_closed(schema | {"components": DOCUMENT["components"]})).validate(value)
    return value


def conform_status(status):
    return conform(status, {"$ref": "#/components/schemas/Status"})


def _closed(node):
    if isinstance(node, list):
        return [_closed(item) for item in node]
    if not isinstance(node, dict):
        return node
    closed = {"additionalProperties": False} if "properties" in node else {}
    return closed | {key: _closed(value) for key, value in node.items()}


class Api:
    def __init__(self, session, daemon=None):
        self.session = session
        self.daemon = daemon
        self.seen = set()

    async def call(self, method, target, body=None, *, expect=200):
        path = target.partition("?")[0]
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        url = URL(f"http://localhost{target}", encoded=True)
        async with self.session.request(method, url, data=data) as reply:
            text = await reply.text()
        assert reply.status == expect, text
        operation = DOCUMENT["paths"][path][method]
        if body and expect == 200:
            conform(body, operation["requestBody"]["content"]["application/json"]["schema"])
        schema = resolve(operation["responses"][str(expect)])["content"][reply.content_type]
        self.seen.add((method, path, expect))
        return conform(json.loads(text) if "json" in reply.content_type else text, schema["schema"])

    async def get(self, target, **options):
        return await self.call("get", target, **options)

    async def post(self, target, body=None, **options):
        return await self.call("post", target, body, **options)

    async def statuses(self):
        async with self.session.get("http://localhost/v1/events") as reply:
            assert (
                reply.content_type
                in DOCUMENT["paths"]["/v1/events"]["get"]["responses"]["200"]["content"]
            )
            self.seen.add(("get", "/v1/events", reply.status))
            async for line in reply.content:
                if line.startswith(b"data: "):
                    yield conform_status(json.loads(line[6:]))

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition(status := await self.get("/v1/status")):
                await asyncio.sleep(0.02)
        return status

    async def at_rest(self):
        """The status once the daemon waits for its next round."""
        await eventually(
            lambda: self.daemon.activity.waiting and not self.daemon.interrupts.nudged.is_set()
        )
        return await self.get("/v1/status")


@asynccontextmanager
async def running_daemon(device):
    """A daemon in this process, which is much quicker than `device.daemon`."""
    path = device.write_config()
    config = read_configuration(path)
    daemon = Daemon(path, config, Activity())
    serving = asyncio.create_task(daemon.serve())
    try:
        await eventually(lambda: daemon.activity.system or serving.done())
        connector = aiohttp.UnixConnector(str(config.socket_path), limit=0)
        async with aiohttp.ClientSession(connector=connector) as session:
            yield Api(session, daemon)
    finally:
        (device.folder / "go").touch()
        daemon.interrupts.stop()
        await serving
