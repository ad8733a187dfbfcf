"""A lenient Install API server that shares nothing with the agent or its simulator.

It uses the standard library and signs with openssl. Unlike the simulator it keeps no
account of actions: it offers whatever `offer` holds, for as long as it holds it.
"""

import base64
import hashlib
import json
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

API = "/api/install/v1"
SECRET = "s3cret+of&the=client"
FINAL = ("FINISHED", "ERROR", "CANCELED")


def openssl(*arguments, stdin=b""):
    return subprocess.run(
        ["openssl", *arguments], input=stdin, capture_output=True, check=True
    ).stdout


@dataclass
class Request:
    method: str
    target: str
    headers: object
    body: bytes
    time: float

    @property
    def path(self):
        return urlsplit(self.target).path


@dataclass
class Reply:
    """`body` is bytes, an iterator of bytes that ends with the connection, or JSON."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


class Outsider:
    """`answers` maps a path to a function that gives a Reply, or None for the usual one."""

    def __init__(self, folder):
        self.key = folder / "release.key"
        self.key.write_bytes(openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout"))
        self.public_key = openssl("pkey", "-in", self.key, "-pubout")
        self.offer = {}
        self.answers, self.files, self.recipes, self.signatures = {}, {}, {}, {}
        self.requests, self.system_reports, self.update_reports = [], [], []
        self.tokens, self.issued = set(), []
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Connection)
        self._http.outsider = self
        self.url = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()

    def image(self, kind, version, content=None, **keys):
        content = content or f"{kind} {version}".encode()
        path = f"{API}/artifacts/{len(self.files)}/{kind}.bin"
        self.files[path] = content
        return {
            "version": version,
            "filename": f"{kind}.bin",
            "size": len(content),
            "sha256": hashlib.sha256(content).hexdigest(),
            "_url": path,
            "_moduleQuery": f"attribute.type=={kind}",
            **keys,
        }

    def publish(self, *images, version="2.0.0", offer=True, software=None, **summary):
        number = len(self.recipes) + 1
        recipe_id = f"recipe{number:06}"
        head = {"id": recipe_id, "name": f"Release {number}"}
        head["published"] = f"2026-03-{number:02}T08:00:00Z"
        self.recipes[recipe_id] = {
            **head,
            "version": version,
            "state": "RELEASED",
            "tags": [],
            **summary,
        }
        document = {
            "_recipe": {**head, "schema-version": "1"},
            "software": {"version": version, "images": images, **(software or {})},
        }
        self.set_file(recipe_id, json.dumps(document).encode())
        if offer:
            self.offer = {"systemId": "s", "recipeId": recipe_id, "actionId": f"action-{number}"}
        return recipe_id

    def set_file(self, recipe_id, content):
        self.files[f"{API}/recipes/{recipe_id}/file"] = content
        self.signatures[recipe_id] = openssl("dgst", "-sha256", "-sign", self.key, stdin=content)

    def finals(self):
        return [report for report in self.update_reports if report["status"] in FINAL]

    def outcomes(self):
        return [report["status"] for report in self.finals()]

    def versions(self):
        return {module["id"]: module["version"] for module in self.system_reports[-1]["values"]}

    def seen(self, part):
        return [request for request in self.requests if part in request.target]

    def answer(self, request):
        self.requests.append(request)
        special = self.answers.get(request.path)
        return (special and special(request)) or self.usual(request)

    def usual(self, request):
        if request.path == "/token":
            return self._token(parse_qs(request.body.decode()))
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return Reply(status=401)
        if request.path in self.files:
            return Reply(self.files[request.path])
        query = parse_qs(urlsplit(request.target).query)
        match request.method, request.path.removeprefix(API).split("/")[1:]:
            case "POST", ["system-reports"]:
                self.system_reports.append(json.loads(request.body))
                return Reply(self.offer)
            case "POST", ["update-reports"]:
                self.update_reports.append(json.loads(request.body))
                return Reply(status=204)
            case "GET", ["tags"]:
                names = sorted({tag for each in self.recipes.values() for tag in each["tags"]})
                return self._page([{"id": name, "name": name} for name in names], request, query)
            case "GET", ["recipes"]:
                tags = set(query.get("tag", ()))
                items = [r for r in self.recipes.values() if not tags or tags & set(r["tags"])]
                return self._page(items, request, query)
            case "GET", ["recipes", recipe_id] if recipe_id in self.recipes:
                return Reply(self.recipes[recipe_id])
            case "GET", ["recipes", recipe_id, "signatures"] if recipe_id in self.recipes:
                signature = base64.b64encode(self.signatures[recipe_id]).decode()
                return self._page([{"name": "release", "signature": signature}], request, query)
        return Reply(status=404)

    def _token(self, form):
        if form.get("client_secret") != [SECRET] or form["grant_type"] != ["client_credentials"]:
            return Reply({"error": "invalid_client"}, 401)
        token = f"issued-token-{len(self.issued)}"
        self.issued.append(token)
        self.tokens.add(token)
        return Reply({"access_token": token, "token_type": "Bearer", "expires_in": 3600})

    def _page(self, items, request, query):
        start = int(query.get("from", [0])[0])
        page = {"page": {"size": 2, "totalElements": 1}}  # Stale, as the API allows.
        if items[start:]:
            tags = "".join(f"&tag={tag}" for tag in query.get("tag", ()))
            page["_embedded"] = {"items": items[start : start + 2]}
            page["_links"] = {"next": {"href": f"{request.path}?from={start + 2}{tags}"}}
        return Reply(page)


class _Connection(BaseHTTPRequestHandler):
    """Speaks HTTP/1.0 and ignores Range, as the simplest servers do."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, body, time.monotonic())
        reply = self.server.outsider.answer(request)
        headers, content = dict(reply.headers), reply.body
        if isinstance(content, dict | list):
            content = json.dumps(content).encode()
            headers.setdefault("Content-Type", "application/json")
        if isinstance(content, bytes):
            headers.setdefault("Content-Length", len(content))
            content = [content]
        with suppress(ConnectionError):
            self.send_response(reply.status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            for piece in content:
                self.wfile.write(piece)

    do_POST = do_GET

    def log_message(self, *_):
        pass
