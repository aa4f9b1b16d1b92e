import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base.retries import backoff
from nf.notifier.delivery import retry_after


@given(st.integers(1, 10_000))
def test_the_back_off_doubles_up_to_its_limit_with_jitter(failures):
    ceiling = min(60, 0.5 * 2 ** min(failures - 1, 10))
    delays = {backoff(failures, 0.5, 60) for _ in range(10)}
    assert len(delays) > 1
    assert all(ceiling / 2 <= delay <= ceiling for delay in delays)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        (b" 120 ", 120),
        (b"Thu, 01 Jan 1970 00:20:00 GMT", 200),
        (b"Thu, 01 Jan 1970 00:00:01 GMT", 0),
        (b"9" * 400, 3600),
        (b"-5", 0),
        (b"soon\xff", 0),
        (None, 0),
    ],
)
def test_retry_after_is_seconds_or_a_date(header, seconds):
    assert retry_after(header, now=1000) == seconds
