"""An HTTP server on loopback that answers each path as a test tells it to."""

import inspect
import json
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiohttp import web

PORTAL_PAGE = b"<!DOCTYPE html><html><body>Accept the terms to go online</body></html>"


@dataclass
class Request:
    method: str
    target: str  # as it was on the wire
    headers: dict
    body: bytes

    @property
    def path(self):
        return self.target.partition("?")[0]

    @property
    def json(self):
        return json.loads(self.body)


def answer(status=200, body=b"", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return lambda request: web.Response(status=status, body=body, headers=headers)


def portal():
    return answer(200, PORTAL_PAGE, Content_Type="text/html")


def raw(data):
    """Send these bytes, whatever they are, and hang up."""

    def send(request):
        request.transport.write(data)
        request.transport.close()
        return web.Response()

    return send


class ScriptedServer:
    url = ""

    def __init__(self):
        self.requests = []
        self._scripts = {}

    def on(self, path, *answers):
        """The answers in turn, the last for good. Each is a JSON value, bytes or a handler."""
        self._scripts[path] = [a if callable(a) else answer(200, a) for a in answers]

    def seen(self, path):
        return [request for request in self.requests if request.path == path]

    async def handle(self, request):
        seen = Request(request.method, request.raw_path, request.headers, await request.read())
        self.requests.append(seen)
        script = self._scripts.get(seen.path, [answer(404)])
        response = (script.pop(0) if len(script) > 1 else script[0])(request)
        return await response if inspect.isawaitable(response) else response


@asynccontextmanager
async def scripted_server(ssl_context=None):
    server = ScriptedServer()
    handler = web.Server(server.handle, handler_cancellation=True, access_log=None)
    runner = web.ServerRunner(handler, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=ssl_context).start()
        server.url = f"{'https' if ssl_context else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
        yield server
    finally:
        await runner.cleanup()
