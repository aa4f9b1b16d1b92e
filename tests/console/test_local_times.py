from zoneinfo import ZoneInfo

import pytest

from nf.base.errors import UserError
from nf.console.local_times import LocalTimes
from nf.sbi.types import format_time

BERLIN = LocalTimes(ZoneInfo("Europe/Berlin"))
ORIGIN = 1798196400  # 2026-12-25 12:00 in Berlin


@pytest.mark.parametrize(
    "text",
    [
        "2026-12-25 23:00",
        " 2026-12-25\u00a023:00:00 ",
        "2026-12-25t23:00",
        "2026-12-25 23:00 cet",
        "2026-12-25 22:00 UTC",
        "2026-12-25T22:00Z",
        "Fri 25 Dec 2026 23:00 CET",
        "23:00",
        "11h",
    ],
)
def test_a_time_without_a_zone_is_in_that_of_the_page(text):
    assert format_time(BERLIN.parse("start", text, ORIGIN)) == "2026-12-25T22:00:00Z"


def test_a_time_of_day_that_has_passed_is_tomorrows():
    assert BERLIN(BERLIN.parse("stop", "6:00", ORIGIN)) == "Sat 26 Dec 2026 06:00"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2027-03-28 02:30", "the clocks skip"),
        ("2027-10-31 02:30", r"comes twice in Europe/Berlin; add \+0200 or \+0100"),
        ("2026-12-25 23:00 PST", "must be a time such as"),
        ("0001-01-01", "must be a time such as"),
        ("9999-12-31T23:00-05:00", "must be a time such as"),
        ("2026-02-30 23:00", "must be a time such as"),
    ],
)
def test_a_time_that_is_not_one_moment_is_refused(text, words):
    with pytest.raises(UserError, match=words):
        BERLIN.parse("start", text, ORIGIN)


def test_a_time_that_comes_twice_is_told_apart_by_its_zone():
    summer, winter = (BERLIN.parse("start", f"2027-10-31 02:30 {z}", 0) for z in ("+0200", "CET"))
    assert winter - summer == 3600
