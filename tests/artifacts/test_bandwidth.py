import asyncio

import pytest

from agent.artifacts.bandwidth import Pacer


@pytest.fixture
def clock(monkeypatch):
    """Virtual time in which every sleep is 30 ms late, as on a busy device."""
    now = [0.0]

    async def sleep(seconds):
        now[0] += seconds + 0.03 if seconds > 0 else 0

    monkeypatch.setattr("agent.artifacts.bandwidth.monotonic", lambda: now[0])
    monkeypatch.setattr("agent.artifacts.bandwidth.sleep", sleep)
    return now


async def send(pacer, size):
    for _ in range(size // pacer.portion):
        await pacer.admit(pacer.portion)


def test_late_wake_ups_do_not_lower_the_rate(clock):
    asyncio.run(send(Pacer(1000), 10_000))
    assert clock[0] == pytest.approx(10, rel=0.01)


def test_a_long_pause_earns_no_burst(clock):
    pacer = Pacer(1000)
    asyncio.run(send(pacer, 50))
    clock[0] = 3600
    asyncio.run(send(pacer, 10_000))
    assert clock[0] - 3600 == pytest.approx(10, rel=0.05)
