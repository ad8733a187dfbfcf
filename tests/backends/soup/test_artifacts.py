"""One attempt at an artifact, against servers that behave as those in the field do."""

import asyncio
import gzip
import random
from dataclasses import replace

import pytest
from aiohttp import web

from agent.backends.soup import wire
from agent.domain.errors import Cause, ConfigError, TransientError, UpdateError
from tests.backends.soup.samples import DATA, artifact, download
from tests.support.scripted_http import PORTAL_PAGE, answer, portal, raw

SIZE = len(DATA)
SIGNED = "/a%2Fb/./%7Efw+1.bin?Expires=1&Signature=SeCrEt%2F%7e+~%3D&x=a/b"


def part(start, end=SIZE):
    return answer(206, DATA[start:end], Content_Range=f"bytes {start}-{end - 1}/{SIZE}")


def head(length, status="200 OK", *headers):
    return "\r\n".join(
        [f"HTTP/1.1 {status}", f"Content-Length: {length}", *headers, "\r\n"]
    ).encode()


@pytest.mark.parametrize(
    ("replies", "start"),
    [
        pytest.param([part(500)], 500, id="as asked"),
        pytest.param([DATA], 0, id="range ignored"),
        pytest.param([part(256)], 256, id="earlier"),
        pytest.param([part(900), DATA], 0, id="later"),
        pytest.param([answer(206, DATA[500:]), DATA], 0, id="unlabelled"),
        pytest.param([answer(416), DATA], 0, id="refused"),
        pytest.param([answer(416, Content_Range="bytes */500"), DATA], 0, id="other size"),
    ],
)
async def test_a_resume_says_truly_where_its_bytes_belong(server, connect, replies, start):
    server.on("/fw.bin", *replies)
    async with connect() as backend:
        assert await download(backend, offset=500) == (start, DATA[start:])
    ranges = [request.headers.get("Range") for request in server.requests]
    assert ranges == ["bytes=500-", None][: len(replies)]


async def test_a_partial_file_that_is_whole_is_not_fetched_again(server, connect):
    server.on("/fw.bin", answer(416, Content_Range=f"bytes */{SIZE}"))
    async with connect() as backend:
        assert await download(backend, replace(artifact(), size=None), SIZE) == (SIZE, b"")


@pytest.mark.parametrize(
    "reply",
    [part(900), part(0, 900), raw(b"HTTP/1.0 200 OK\r\n\r\n" + DATA[:900])],
    ids=["never the start", "capped range", "no length"],
)
async def test_a_tidy_but_incomplete_body_does_not_pass_for_the_file(server, connect, reply):
    server.on("/fw.bin", reply)
    async with connect() as backend:
        with pytest.raises(TransientError):
            await download(backend)


@pytest.mark.parametrize("size", [100_000, 30_000_000])
async def test_a_link_that_drops_every_5_percent_wastes_no_byte(server, connect, size):
    data, step, sent = random.Random(2).randbytes(size), size // 20, 0

    def drop(request):
        nonlocal sent
        start = request.http_range.start or 0
        sent += step
        place = f"Content-Range: bytes {start}-{size - 1}/{size}"
        return raw(head(size - start, "206 Partial", place) + data[start : start + step])(request)

    server.on("/fw.bin", drop)
    received, wanted = bytearray(), artifact(data=data)
    async with connect() as backend:
        for _ in range(20):
            async with backend.open_artifact(wanted, len(received)) as stream:
                await asyncio.sleep(0.01)  # the drop comes before the reader does
                try:
                    while piece := await stream.read():
                        received += piece
                except TransientError:
                    assert len(received) < size
    assert received == data
    assert sent == size


async def test_silence_ends_an_attempt_after_the_bytes_that_came(server, connect):
    async def fall_silent(request):
        request.transport.write(head(SIZE) + DATA[:10])
        await asyncio.Event().wait()

    server.on("/fw.bin", fall_silent)
    async with connect(stall_timeout=1) as backend, backend.open_artifact(artifact(), 0) as stream:
        assert await stream.read() == DATA[:10]
        with pytest.raises(TransientError, match="silent"):
            await stream.read()


async def test_neither_a_slow_server_nor_a_pausing_reader_is_a_stall(server, connect):
    async def trickle(request):
        response = web.StreamResponse()
        await response.prepare(request)
        for start in range(0, SIZE, 4000):
            await response.write(DATA[start : start + 4000])
            await asyncio.sleep(0.05)
        return response

    async def pause(backend):
        async with backend.open_artifact(artifact("/big.bin"), 0) as stream:
            await asyncio.sleep(1.2)
            size = 0
            while piece := await stream.read():
                size += len(piece)
            return size

    server.on("/fw.bin", trickle)
    server.on("/big.bin", bytes(16 << 20))
    async with connect(stall_timeout=1) as backend:
        assert await asyncio.gather(download(backend), pause(backend)) == [(0, DATA), 16 << 20]


async def test_eight_downloads_are_open_at_once(server, connect):
    everyone = asyncio.Barrier(8)

    async def wait_for_the_rest(request):
        await everyone.wait()
        return web.Response(body=DATA)

    server.on("/fw.bin", wait_for_the_rest)
    async with connect() as backend:
        assert await asyncio.gather(*(download(backend) for _ in range(8))) == [(0, DATA)] * 8


@pytest.mark.parametrize("redirected", [True, False])
async def test_a_signed_link_goes_out_unchanged_and_without_credentials(
    server, elsewhere, connect, redirected
):
    server.on("/fw.bin", answer(302, Location=elsewhere.url + SIGNED, Set_Cookie="session=1"))
    elsewhere.on(SIGNED.partition("?")[0], part(500))
    async with connect() as backend:
        wanted = artifact() if redirected else artifact(elsewhere.url + SIGNED)
        assert await download(backend, wanted, 500) == (500, DATA[500:])
    [request] = elsewhere.requests
    assert request.target == SIGNED
    assert request.headers["Range"] == "bytes=500-"
    assert not {"Authorization", "Cookie"} & set(request.headers)


@pytest.mark.parametrize("failure", [answer(403), answer(503), raw(b"nonsense\r\n\r\n")])
async def test_each_attempt_gets_a_fresh_link_and_names_no_signature(
    server, elsewhere, connect, failure
):
    links = [answer(302, Location=f"{elsewhere.url}/{name}?sig=SeCrEt") for name in ("old", "new")]
    server.on("/fw.bin", *links)
    elsewhere.on("/old", failure)
    elsewhere.on("/new", DATA)
    async with connect() as backend:
        with pytest.raises(TransientError, match="/old") as error:
            await download(backend)
        assert await download(backend) == (0, DATA)
    assert "SeCrEt" not in str(error.value)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (answer(404), "404"),
        (answer(403), "403"),
        (answer(302, Location="/fw.bin"), "redirects more than 10 times"),
        (answer(302, Location="file:///fw.bin"), "does not start with https"),
        (answer(302, Location="http://user:SeCrEt@127.0.0.1/"), "login"),
    ],
)
async def test_the_server_will_not_hand_the_artifact_out(server, connect, reply, cause):
    server.on("/fw.bin", reply)
    async with connect() as backend:
        with pytest.raises(UpdateError, match=cause) as error:
            await download(backend)
    assert error.value.cause == Cause.DOWNLOAD
    assert "SeCrEt" not in str(error.value)


async def test_refused_credentials_do_not_fail_the_update(server, connect):
    server.on("/fw.bin", answer(401))
    async with connect() as backend:
        with pytest.raises(ConfigError, match="credentials"):
            await download(backend)


async def test_a_captive_portal_is_told_from_an_artifact_that_is_html(server, connect):
    server.on("/fw.bin", portal())
    async with connect() as backend:
        with pytest.raises(TransientError, match="captive portal"):
            await download(backend, offset=500)
        assert await download(backend, artifact(data=PORTAL_PAGE)) == (0, PORTAL_PAGE)
        server.on("/fw.bin", answer(200, DATA, Content_Type="text/html"))
        assert await download(backend, replace(artifact(), size=None)) == (0, DATA)


async def test_encoded_bytes_stay_raw_unless_decoding_is_asked_for(server, connect):
    packed = gzip.compress(DATA[:500]) + gzip.compress(DATA[500:])
    server.on("/fw.bin", answer(200, packed, Content_Encoding="gzip"))
    async with connect() as backend:
        async with backend.open_artifact(artifact(), 0) as stream:
            assert stream.encoded
        assert await download(backend) == (0, packed)
        assert await download(backend, offset=500, decode=True) == (0, DATA)
    assert {request.headers["Accept-Encoding"] for request in server.requests} == {"identity"}


async def test_a_compression_bomb_comes_in_small_pieces(server, connect):
    server.on("/fw.bin", answer(200, gzip.compress(bytes(20 << 20)), Content_Encoding="gzip"))
    async with connect() as backend, backend.open_artifact(artifact(), 0, decode=True) as stream:
        assert 0 < len(await stream.read()) <= 256 * 1024


@pytest.mark.parametrize(
    ("body", "encoding", "cause"),
    [(DATA, "gzip", "damaged"), (gzip.compress(DATA)[:-9], "gzip", "cut"), (DATA, "br", "neither")],
    ids=["damaged", "cut", "unknown"],
)
async def test_an_encoding_cannot_be_undone(server, connect, body, encoding, cause):
    server.on("/fw.bin", answer(200, body, Content_Encoding=encoding))
    async with connect() as backend:
        with pytest.raises(UpdateError, match=cause):
            await download(backend, decode=True)


async def test_only_downloads_from_the_server_count_against_its_rate_limit(
    server, elsewhere, connect, monkeypatch
):
    monkeypatch.setattr(wire, "READS_A_MINUTE", 4)
    server.on("/fw.bin", DATA)
    elsewhere.on("/fw.bin", DATA)
    async with connect() as backend:
        for url in [server.url] * 3 + [elsewhere.url] * 5:
            await download(backend, artifact(url + "/fw.bin"))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(download(backend), 0.2)
    assert len(server.requests) == 3
