"""Maintenance windows. One is open exactly while a clock on the wall shows a time inside it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = 24 * 60
_WEEK = 7 * _DAY
_TIMES = re.compile(r"(?:^| )([0-9]{1,2}):([0-9]{2}) ?- ?([0-9]{1,2}):([0-9]{2})$")
_EXAMPLES = 'write it like "Mon-Fri 02:00-04:00", "Sat,Sun 22:00-06:00" or "01:00-03:00"'
# Time zones change their offset only on a quarter of an hour.
_QUARTER = 15


@dataclass(frozen=True)
class Window:
    starts: tuple[int, ...]  # minutes since Monday 00:00
    minutes: int


def parse_window(text: str) -> Window:
    """The days are those on which it opens. Raises ValueError with the cause and the cure."""
    days = " ".join(text.replace("\N{EN DASH}", "-").lower().split())
    start, end = 0, _DAY
    if times := _TIMES.search(days):
        days = days[: times.start()] or "mon-sun"
        start, end = _minute(times[1], times[2]), _minute(times[3], times[4])
    if start == _DAY:
        raise ValueError("a window cannot open at 24:00; write 00:00 of the next day")
    if start == end:
        raise ValueError("it closes when it opens; for a whole day write 00:00-24:00")
    numbers = {number for span in days.split(",") for number in _span(span)}
    return Window(
        tuple(day * _DAY + start for day in sorted(numbers)), (end - start) % _DAY or _DAY
    )


def next_opening(windows: Sequence[Window], zone: tzinfo | None, now: float) -> datetime | None:
    """None while a window is open, or if there are none. Without a zone, the system's counts."""
    minute = first = int(now // 60)
    while windows:
        local = datetime.fromtimestamp(minute * 60, UTC).astimezone(zone)
        shown = local.weekday() * _DAY + local.hour * 60 + local.minute
        if any((shown - start) % _WEEK < w.minutes for w in windows for start in w.starts):
            return None if minute == first else local
        distance = min((start - shown) % _WEEK for w in windows for start in w.starts)
        minute += min(distance, _QUARTER - minute % _QUARTER)
    return None


def _minute(hours: str, minutes: str) -> int:
    minute = int(hours) * 60 + int(minutes)
    if int(minutes) > 59 or minute > _DAY:
        raise ValueError(f"{hours}:{minutes} is not a time of day; use 00:00 to 24:00")
    return minute


def _span(text: str) -> list[int]:
    begin, dash, end = text.partition("-")
    first, last = _day(begin), _day(end if dash else begin)
    return [(first + offset) % 7 for offset in range((last - first) % 7 + 1)]


def _day(text: str) -> int:
    name = text.strip()
    for number, day in enumerate(_DAYS):
        if len(name) >= 3 and day.startswith(name):
            return number
    raise ValueError(f'cannot read "{name[:40]}" as a day or a time; {_EXAMPLES}')
