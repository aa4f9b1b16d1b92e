import math
import time
from datetime import UTC

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.ops.times import parse_moment, parse_period, parse_seconds, parse_since

EIGHT = 1896076800


@pytest.mark.parametrize(
    "text",
    [
        "2030-01-31T08:00:00Z",
        "2030-01-31t08:00:00.25z",
        "2030-01-31T08:00Z",
        "2030-01-31T09:00+01:00",
        " 2030-01-31 02:30-0530 ",
        "2030-01-31 10:00 +02",
        "2030-01-31 08:00 UTC",
    ],
)
def test_a_time_may_lack_its_seconds(text):
    assert parse_moment("--start", text, 0) == EIGHT


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("+1h30m", 5400), ("90M", 5400), ("+1.5H", 5400), ("-2d", -172800), ("+0s", 0)],
)
def test_a_time_may_be_relative(text, seconds):
    assert parse_moment("--stop", text, EIGHT) == EIGHT + seconds


def test_a_far_time_can_still_be_written():
    assert parse_moment("--stop", "+999999999d", EIGHT) == 253402300799


@pytest.mark.parametrize("text", ["2030-01-31T08:00", "2030-02-31T08:00Z", "08:00", "+90", "", "+"])
def test_a_time_is_never_guessed(text):
    with pytest.raises(UserError, match="--start must be an RFC 3339 time with a zone"):
        parse_moment("--start", text, EIGHT)


@given(st.tuples(*[st.integers(0, 999)] * 4), st.sampled_from(["", " "]))
def test_the_parts_of_a_duration_add_up(numbers, gap):
    text = gap.join(f"{number}{unit}" for number, unit in zip(numbers, "dhms", strict=True))
    days, hours, minutes, seconds = numbers
    assert parse_seconds("--age", text) == ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@pytest.mark.parametrize(
    "text", ["", "1h30", "30m1h", "1h1h", "1y", "1,5h", "-1h", "h", "1e3s", "1 000s", "6M"]
)
def test_a_duration_is_never_guessed(text):
    with pytest.raises(UserError, match=r"--age (must be a duration|has an M)"):
        parse_seconds("--age", text)


MIDNIGHT, DAY = EIGHT - 8 * 3600, 86400


@pytest.fixture
def at_eight_in_new_york(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: EIGHT)
        patch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "text",
    [
        "14:05 yesterday UTC",
        "Yesterday at 2:05 PM utc",
        "15:05 +01:00 yesterday",
        "yesterday, 19:35 UTC+5:30",
        "2030-01-30 15:05 europe/paris",
        "2030-01-30 09:05 America/New_York",
        "17h55m ago",
    ],
)
def test_a_past_time_may_be_written_as_it_is_spoken(text, at_eight_in_new_york):
    assert parse_since("--since", text) == MIDNIGHT - DAY + 14 * 3600 + 300


def test_a_missing_zone_is_named_or_refused(at_eight_in_new_york):
    assert parse_period("yesterday 22:00", "", zone="local") == (EIGHT - 5 * 3600, math.inf, "EST")
    assert parse_period("yesterday 22:00Z", "", zone="local").assumed == ""
    for text in ("yesterday 22:00", "2030-01-30", "8:00"):
        with pytest.raises(UserError, match="add UTC"):
            parse_since("--since", text)
    for text in ("2029-11-04 01:30", "2029-03-11 02:30"):
        with pytest.raises(UserError, match="change of the clocks"):
            parse_period(text, "", zone="local")


@pytest.mark.parametrize(
    ("since", "until", "hours"),
    [
        ("yesterday 14:00", "15:00", (-10, -9)),
        ("yesterday 23:00 +01", "1:00", (-2, 0)),
        ("yesterday 14:00", "+30m", (-10, -9.5)),
        ("yesterday", "2030-01-30", (-24, 0)),
        ("3h", "1h", (5, 7)),
        ("today", "now", (0, 8)),
    ],
)
def test_the_end_of_a_period_may_lean_on_its_start(since, until, hours, at_eight_in_new_york):
    period = parse_period(since, until, zone=UTC)
    assert period[:2] == pytest.approx([MIDNIGHT + 3600 * each for each in hours], abs=0.01)


def test_a_period_includes_the_event_whose_time_is_its_end():
    assert EIGHT + 0.1239 < parse_period("", "2030-01-31T08:00:00.123Z").until < EIGHT + 0.124


@pytest.mark.parametrize(
    "text",
    ["25:00Z", "13pm Z", "8:00 CET", "8:00 Mars/Base", "8:00+01:99", "0001-01-01 +99", "1405", " "],
)
def test_a_bad_period_is_explained(text):
    with pytest.raises(UserError, match="--until must be"):
        parse_period("", text, "--", "local")
    with pytest.raises(UserError, match="must not be earlier"):
        parse_period("1h", "2h")


def test_the_name_of_the_hosts_zone_is_taken_where_it_holds(at_eight_in_new_york):
    for text in ("yesterday 22:00 EST", "10pm est yesterday"):
        assert parse_period(text, "", zone="local") == (EIGHT - 5 * 3600, math.inf, "")
    period = parse_period("2029-11-04 01:30 EDT", "01:30 EST", zone="local")
    assert period.until - period.since == 3600
    with pytest.raises(UserError, match="clocks show EDT"):
        parse_period("2029-07-01 12:00 EST", "", zone="local")
    with pytest.raises(UserError, match="must be"):
        parse_since("since", "yesterday 22:00 EST")
