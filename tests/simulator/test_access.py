import base64

import pytest

from agent.simulator import Simulator
from tests.simulator.device import Device, system_report


def form(server, **changes):
    return {
        "grant_type": "client_credentials",
        "client_id": server.client_id,
        "client_secret": server.client_secret,
        "scope": "install-access",
        **changes,
    }


async def test_a_granted_token_works_until_it_is_expired(server, http):
    grant = await (await http.post(server.token_url, data=form(server))).json()
    device = Device(server, http, grant["access_token"])
    assert (grant["expires_in"], await device.status("tags")) == (3600, 200)
    server.expire_tokens()
    assert await device.status("tags") == 401


async def test_a_token_expires_by_itself(http):
    async with Simulator(token_lifetime=0) as server:
        assert await Device(server, http).status("tags") == 401


async def test_credentials_go_in_the_header_or_the_body_but_not_both(server, http):
    basic = base64.b64encode(f"{server.client_id}:{server.client_secret}".encode()).decode()
    bare = {"grant_type": "client_credentials", "scope": "install-access"}
    for data, status in [(bare, 200), (form(server), 400)]:
        headers = {"Authorization": f"Basic {basic}"}
        async with http.post(server.token_url, data=data, headers=headers) as reply:
            assert reply.status == status


@pytest.mark.parametrize(
    ("change", "status", "error"),
    [
        ({"client_secret": "wrong"}, 401, "invalid_client"),
        ({"grant_type": "password"}, 400, "unsupported_grant_type"),
        ({"scope": "admin"}, 400, "invalid_scope"),
    ],
)
async def test_a_bad_token_request_is_refused(server, http, change, status, error):
    reply = await http.post(server.token_url, data=form(server, **change))
    assert (reply.status, (await reply.json())["error"]) == (status, error)


async def test_only_the_test_scope_sees_release_candidates(server, http, device):
    candidate = await server.publish("1", state="RELEASE_CANDIDATE")
    draft, revoked = await server.publish("2", state="DRAFT"), await server.publish("3")
    revoked.state = "REVOKED"
    tester = Device(server, http, server.issue_token("install-test-access"))
    paths = [f"recipes/{recipe.id}/file" for recipe in (candidate, draft, revoked)]
    assert [await device.status(path) for path in paths] == [404, 404, 200]
    assert [await tester.status(path) for path in paths] == [200, 404, 200]
    assert await Device(server, http, server.issue_token("other")).status("tags") == 403


async def test_limits_count_each_token_and_reads_apart_from_writes(server, http, device):
    statuses = [(await device.post("system-reports", system_report()))[0] for _ in range(101)]
    assert statuses == [201] * 100 + [429]
    assert {await device.status("tags") for _ in range(1000)} == {200}
    async with await device.request("GET", "tags") as reply:
        assert reply.status == 429
        assert 1 <= int(reply.headers["Retry-After"]) <= 60
    assert await Device(server, http).status("tags") == 200


async def test_limits_can_be_switched_off(http):
    async with Simulator(rate_limits=False) as server:
        device = Device(server, http)
        for _ in range(101):
            await device.poll()
        assert len(server.system_reports) == 101
