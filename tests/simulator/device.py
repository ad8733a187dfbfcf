"""A bare client, so that these tests do not depend on the agent's."""

import json

from yarl import URL

PUMPS = "attribute.type==pump"


def system_report(*modules, gateway="gw"):
    values = [{"id": gateway, "type": "gateway", "version": "1"}, *modules]
    return {"timestamp": "1700000000", "gatewayId": gateway, "values": values}


def pump(version="1", id="p1", **attributes):
    return {"id": id, "type": "pump", "version": version, **attributes}


def update_report(offer, status):
    return {
        "timestamp": "1700000000",
        "gatewayId": "gw",
        "recipeId": offer["recipeId"],
        "actionId": offer["actionId"],
        "status": status,
        "code": 41 if status == "ERROR" else 0,
    }


class Device:
    def __init__(self, server, http, token=None):
        self.url, self.http, self.token = server.url, http, token or server.issue_token()

    async def request(self, method, path, headers=None, **options):
        if not path.startswith("http"):
            path = self.url + (path if path.startswith("/") else f"/api/install/v1/{path}")
        headers = {"Authorization": f"Bearer {self.token}", **(headers or {})}
        return await self.http.request(method, URL(path, encoded=True), headers=headers, **options)

    async def status(self, path, **options):
        async with await self.request("GET", path, **options) as reply:
            return reply.status

    async def read(self, path, **options):
        async with await self.request("GET", path, **options) as reply:
            reply.raise_for_status()
            return await reply.read()

    async def json(self, path):
        return json.loads(await self.read(path))

    async def post(self, path, report):
        async with await self.request("POST", path, json=report) as reply:
            return reply.status, await reply.text()

    async def poll(self, *modules, gateway="gw"):
        status, text = await self.post("system-reports", system_report(*modules, gateway=gateway))
        assert status == 201, text
        return json.loads(text)

    async def report(self, offer, status):
        assert await self.post("update-reports", update_report(offer, status)) == (201, "{}")
