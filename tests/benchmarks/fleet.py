"""What a server sees of a fleet: the real Schedule and RetryPolicy, in virtual time.

Run it with `make bench ARGS=fleet`.
"""

import asyncio
import math
import random
from bisect import bisect_left
from dataclasses import dataclass
from unittest.mock import patch

from agent.config.server import ServerConfig
from agent.daemon.schedule import Schedule
from agent.domain.errors import TransientError
from agent.host.retry import RetryPolicy

AGENTS = 10_000
INTERVAL = ServerConfig.model_fields["poll_interval"].default
HOUR = 3600
WINDOW = 10
MAX_RATIO = 3


@dataclass(frozen=True)
class Recovery:
    """From the moment the server is back, or the power, until the last agent has polled."""

    seconds: float
    mean: float  # requests a second
    peak: float  # in the busiest ten seconds, wherever they begin

    @property
    def ratio(self):
        return self.peak / self.mean


class Fleet:
    """The server fails every request at once until `up_at`. An agent is a daemon's poll loop."""

    def __init__(self, up_at):
        self.up_at = up_at
        self.requests = []  # their times, once the server is up
        self.back = []
        self.now = 0.0

    async def sleep(self, seconds):
        self.now += seconds

    async def agent(self, schedule, retry, delay):
        """Agents do not affect each other, so each lives through the whole event in its turn."""
        self.now, has_token = 0.0, False

        async def poll():
            nonlocal has_token
            if self.now < self.up_at:
                raise TransientError("the server is down")
            if not has_token:  # none outlasts an hour or a boot
                has_token = True
                self.requests.append(self.now)
                self.back.append(self.now)
            self.requests.append(self.now)

        while self.now + delay < self.up_at + 3 * INTERVAL:
            await self.sleep(delay)
            try:
                await retry.run("the poll", poll)
                delay = schedule.after_success(INTERVAL)
            except TransientError:
                delay = schedule.after_failure(INTERVAL)

    def recovery(self, agents):
        end = max(self.back) if len(self.back) == agents else math.inf
        times, seconds = sorted(t for t in self.requests if t <= end), end - self.up_at
        busiest = max(bisect_left(times, t + WINDOW) - n for n, t in enumerate(times))
        # A fleet that is back within moments is the worst case, not a recovery at an even rate.
        return Recovery(
            seconds, len(times) / min(max(seconds, INTERVAL), 3 * INTERVAL), busiest / WINDOW
        )


def simulate(agents, up_at, first_delay, seed):
    fleet, retry, chance = Fleet(up_at), RetryPolicy(), random.Random(seed)

    async def run():
        with (
            patch("asyncio.sleep", fleet.sleep),
            patch("agent.host.retry.random", chance),
            patch("agent.host.retry.log", Silence()),
            patch("agent.host.retry.time_after", float),  # only for the log, and slow
        ):
            for _ in range(agents):
                schedule = Schedule(retry, chance)
                await fleet.agent(schedule, retry, first_delay(schedule, chance))

    asyncio.run(run())
    return fleet.recovery(agents)


class Silence:
    def warning(self, *_, **__):
        pass


def after_outage(agents=AGENTS, seed=1):
    """The outage meets each agent at some point of its interval."""
    return simulate(agents, HOUR, lambda _, chance: chance.uniform(0, INTERVAL), seed)


def after_power_on(agents=AGENTS, seed=1):
    """All agents start in the same instant."""
    return simulate(agents, 0, lambda schedule, _: schedule.after_boot(INTERVAL), seed)


def measure() -> list[tuple[str, str, str, bool]]:
    rows = []
    for event, run in (("a one-hour outage", after_outage), ("a common power-on", after_power_on)):
        found, name = run(), f"{AGENTS:,} agents after {event}"
        rate = f"{found.ratio:.2f} x ({found.peak:.1f} and {found.mean:.1f} requests/s)"
        target = f"at most {MAX_RATIO} x the mean rate"
        rows.append((f"{name}: busiest {WINDOW} s", target, rate, found.ratio <= MAX_RATIO))
        back = f"{found.seconds / INTERVAL:.2f} intervals"
        in_time = found.seconds <= 2 * INTERVAL
        rows.append((f"{name}: all are back", "within 2 poll intervals", back, in_time))
    return rows
