import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.ops.times import parse_moment, parse_seconds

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
