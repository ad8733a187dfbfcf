from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.domain.windows import next_opening, parse_window

BERLIN = ZoneInfo("Europe/Berlin")


def opening(texts, now, zone=UTC):
    found = next_opening(
        list(map(parse_window, texts)), zone, datetime.fromisoformat(now).timestamp()
    )
    return found.isoformat(timespec="minutes") if found else "open"


# 2026-06-01 is a Monday.
@pytest.mark.parametrize(
    ("window", "now", "expected"),
    [
        ("Mon-Fri 02:00-04:00", "2026-06-01T01:59:59Z", "2026-06-01T02:00+00:00"),
        ("Mon-Fri 02:00-04:00", "2026-06-01T02:00:00Z", "open"),
        ("Mon-Fri 02:00-04:00", "2026-06-01T03:59:59Z", "open"),
        ("Mon-Fri 02:00-04:00", "2026-06-05T04:00:00Z", "2026-06-08T02:00+00:00"),
        ("Sat 22:00-06:00", "2026-06-07T05:59Z", "open"),
        ("Sat 22:00-06:00", "2026-06-06T05:00Z", "2026-06-06T22:00+00:00"),
        ("Sun 23:00-01:00", "2026-06-01T00:30Z", "open"),
        ("Fri-Mon 10:07-11:00", "2026-06-01T10:30Z", "open"),
        ("Fri-Mon 10:07-11:00", "2026-06-02T10:30Z", "2026-06-05T10:07+00:00"),
        ("tuesday, Thu 1:00 \N{EN DASH} 24:00", "2026-06-03T00:00Z", "2026-06-04T01:00+00:00"),
        ("03:00-04:00", "2026-06-06T12:00Z", "2026-06-07T03:00+00:00"),
        ("Sat,Sun", "2026-06-07T23:59Z", "open"),
        ("00:00-24:00", "2026-06-03T23:59Z", "open"),
    ],
)
def test_days_and_times(window, now, expected):
    assert opening([window], now) == expected


def test_the_nearest_of_several_windows_counts_and_none_means_always():
    windows = ["Fri 01:00-02:00", "Tue 09:00-10:00"]
    assert opening(windows, "2026-06-01T12:00Z") == "2026-06-02T09:00+00:00"
    assert opening([], "2026-06-01T12:00Z") == "open"


@pytest.mark.parametrize(
    ("window", "now", "expected"),
    [
        # On 29 March the clocks go from 02:00 to 03:00.
        ("02:30-04:00", "2026-03-29T01:10+01:00", "2026-03-29T03:00+02:00"),
        ("Sun 02:00-03:00", "2026-03-29T01:10+01:00", "2026-04-05T02:00+02:00"),
        ("Sun 05:00-06:00", "2026-03-28T12:00+01:00", "2026-03-29T05:00+02:00"),
        # On 25 October they go from 03:00 back to 02:00.
        ("02:00-02:30", "2026-10-25T02:40+02:00", "2026-10-25T02:00+01:00"),
        ("Sat 22:00-06:00", "2026-10-25T05:30+01:00", "open"),
    ],
)
def test_daylight_saving_changes(window, now, expected):
    assert opening([window], now, BERLIN) == expected


@settings(max_examples=40)
@given(
    change=st.sampled_from(
        [
            ("Europe/Berlin", "2026-03-29T01:00Z"),
            ("Australia/Lord_Howe", "2026-04-04T15:00Z"),
            ("Pacific/Chatham", "2026-09-26T14:00Z"),
            ("America/Santiago", "2026-09-06T04:00Z"),
        ]
    ),
    before=st.integers(0, 600),
    start=st.integers(0, 300),
    length=st.integers(1, 120),
)
def test_the_opening_is_the_first_minute_at_which_the_wall_clock_is_inside(
    change, before, start, length
):
    zone = ZoneInfo(change[0])
    now = moment = datetime.fromisoformat(change[1]).timestamp() - before * 60
    text = "{}:{:02}-{}:{:02}".format(*divmod(start, 60), *divmod(start + length, 60))
    while (
        not 0 <= (t := datetime.fromtimestamp(moment, zone)).hour * 60 + t.minute - start < length
    ):
        moment += 60

    found = next_opening([parse_window(text)], zone, now)

    assert (found.timestamp() if found else now) == moment


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "write it like"),
        ("Mo 02:00-04:00", '"mo"'),
        ("Mon- 02:00-04:00", "write it like"),
        ("Mon 2am-4am", "write it like"),
        ("02:00", "write it like"),
        ("02:60-04:00", "not a time of day"),
        ("22:00-25:00", "not a time of day"),
        ("24:00-02:00", "cannot open at 24:00"),
        ("02:00-02:00", "00:00-24:00"),
    ],
)
def test_a_window_that_cannot_be_read_says_how_to_write_it(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_window(text)
