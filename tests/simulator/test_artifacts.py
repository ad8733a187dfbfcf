import asyncio
import base64
import hashlib
import json
import random
import time

import aiohttp
import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from yarl import URL

from agent.simulator import Image, Simulator
from tests.simulator.device import PUMPS, Device, system_report

DATA = random.Random(1).randbytes(600_000)


async def publish(server, content=DATA):
    recipe = await server.publish("2", [Image(PUMPS, content, filename="fw #1 ü%2F.bin")])
    return json.loads(recipe.file)["software"]["images"][0]


async def link_to(device, image):
    async with await device.request("GET", image["_url"], allow_redirects=False) as reply:
        return reply.headers["Location"]


@pytest.fixture(params=["bytes", "path"])
async def image(request, server, tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    return await publish(server, DATA if request.param == "bytes" else tmp_path / "file")


async def test_an_artifact_arrives_as_declared(server, device, image, no_blocking):
    assert await device.read(image["_url"]) == DATA
    assert (image["size"], image["sha256"]) == (len(DATA), hashlib.sha256(DATA).hexdigest())
    assert server.artifact_bytes_sent == len(DATA)


async def test_ranges_are_honoured_unless_a_fault_says_otherwise(server, device, image):
    for asked, part in [("5-", DATA[5:]), ("5-9", DATA[5:10]), ("-3", DATA[-3:]), ("9-5", DATA)]:
        assert await device.read(image["_url"], headers={"Range": f"bytes={asked}"}) == part
    assert await device.status(image["_url"], headers={"Range": f"bytes={len(DATA)}-"}) == 416
    server.inject("cdn", ignore_range=True)
    assert await device.read(image["_url"], headers={"Range": "bytes=5-"}) == DATA


async def test_the_cdn_refuses_credentials_and_reencoded_or_expired_links(server, device, http):
    link = await link_to(device, await publish(server, b"x"))
    assert link.startswith(server.cdn_url)
    assert await device.status(link) == 400
    for url, status in [(link, 200), (link.replace("%7E", "~"), 403)]:
        async with http.get(URL(url, encoded=True)) as reply:
            assert reply.status == status
    server.expire_links()
    async with http.get(URL(link, encoded=True)) as reply:
        assert reply.status == 403


async def test_a_link_expires_by_itself(http):
    async with Simulator(link_lifetime=-1) as server:
        assert await Device(server, http).status((await publish(server))["_url"]) == 403


async def test_a_drop_sends_exactly_so_many_bytes_once(server, device, image):
    server.inject("cdn", drop_after=300_001)
    with pytest.raises(aiohttp.ClientPayloadError):
        await device.read(image["_url"])
    assert server.artifact_bytes_sent == 300_001
    assert await device.read(image["_url"]) == DATA


async def test_a_stall_lasts_until_it_is_cleared(server, device, image):
    server.inject("cdn", stall_after=10)
    download = asyncio.create_task(device.read(image["_url"]))
    await server.until(lambda: server.artifact_bytes_sent)
    await asyncio.wait([download], timeout=0.05)
    assert (download.done(), server.artifact_bytes_sent) == (False, 10)
    server.clear_faults()
    assert await download == DATA


async def test_a_slow_reply_takes_its_time(server, device):
    image, started = await publish(server), time.monotonic()
    server.inject("cdn", rate=len(DATA) * 10, delay=0.1)
    assert await device.read(image["_url"]) == DATA
    assert time.monotonic() - started >= 0.19


async def test_statuses_come_in_the_order_they_were_queued(server, device):
    server.inject("tags", status=503, retry_after=7, times=2, skip=1)
    server.inject("tags", status=429)
    seen = []
    for _ in range(5):
        async with await device.request("GET", "tags") as reply:
            seen.append((reply.status, reply.headers.get("Retry-After")))
    assert seen == [(200, None), (503, "7"), (503, "7"), (429, None), (200, None)]


async def test_a_lost_acknowledgement_is_recorded_and_an_outage_is_not(server, device):
    server.inject("system_reports", drop_after=0)
    for server.outage in (False, True):
        with pytest.raises(aiohttp.ClientError):
            await device.poll()
        assert server.system_reports == [system_report()]
    server.outage = False
    assert await device.status("tags") == 200


async def test_only_a_good_signature_verifies(server, device):
    async def verify(signature):
        recipe = await server.publish("2", signature=signature, edit=lambda d: d.update(x=1))
        file = await device.read(f"recipes/{recipe.id}/file")
        (item,) = (await device.json(f"recipes/{recipe.id}/signatures"))["_embedded"]["items"]
        load_pem_public_key(server.public_key_pem).verify(base64.b64decode(item["signature"]), file)
        return json.loads(file)

    assert (await verify("good"))["x"] == 1
    with pytest.raises(InvalidSignature):
        await verify("bad")
