"""Which requests to take on under load, and which are no longer worth answering."""

import asyncio
import functools
import random
import re
import time
from email.utils import parsedate_to_datetime

from nf.http.settings import OverloadSettings

DEFAULT_PRIORITY = 24
"""The priority of a request without one (TS 29.500 clause 6.8.4). 0 is most urgent, 31 least."""

_HOLD_STEP = 0.25
_TICK_SECONDS = 0.1
_MILLISECONDS = re.compile(rb"(.*:[0-9]{2})\.([0-9]{3})( GMT)")


def bound_for(priority: int, limit: int) -> int:
    """The number of waiting requests at which a request of this priority is refused.

    It is `limit` at the default priority, 1.5 times that at priority 0, and half of it at 31.
    """
    if priority <= DEFAULT_PRIORITY:
        return limit + limit * (DEFAULT_PRIORITY - priority) // (2 * DEFAULT_PRIORITY)
    return max(1, limit - limit * (priority - DEFAULT_PRIORITY) // 14)


def hold_seconds() -> float:
    """How long to delay a refusal for which `Overload.may_refuse_now` was false.

    The delay is random, or all senders would fall silent together and return together. It ends when
    the clock is at a multiple of `_HOLD_STEP`, so that many refusals go out in one write.
    """
    return random.randint(3, 6) * _HOLD_STEP - time.monotonic() % _HOLD_STEP


def sender_time(header: bytes) -> float | None:
    """A `3gpp-Sbi-Sender-Timestamp` as Unix time."""
    match = _MILLISECONDS.fullmatch(header)
    whole = _http_date(match[1] + match[3] if match else header)
    return whole + int(match[2]) / 1000 if match and whole is not None else whole


@functools.lru_cache(maxsize=64)
def _http_date(text: bytes) -> float | None:
    try:
        return parsedate_to_datetime(text.decode()).timestamp()
    except (ValueError, OverflowError):
        return None


class Overload:
    """One worker's decisions under load: what to admit, when to refuse, and what is too late."""

    def __init__(self, settings: OverloadSettings) -> None:
        limit = settings.max_waiting
        self._default = limit
        self._bounds = {b"%d" % p: bound_for(p, limit) for p in range(32)}
        self._trust_sender = settings.trust_sender_clock
        self._ticks = (time.monotonic(),) * 2
        self._refusals_per_second = settings.prompt_refusals
        self._refusals_left = float(settings.prompt_refusals)

    def admits(self, ahead: int, method: bytes, headers: dict[bytes, bytes]) -> bool:
        """Whether a request may join so many others."""
        if method == b"DELETE":
            # A refused deregistration is never repeated, and would leave an orphan.
            return ahead < 4 * self._default
        priority = headers.get(b"3gpp-sbi-message-priority", b"")
        return ahead < self._bounds.get(priority, self._default)

    def may_refuse_now(self) -> bool:
        """Whether a 503 may be sent at once. If so, it counts against `overload.prompt_refusals`.

        A refusal takes a third of the work of an answer, so a flood of refusals would leave no time
        to answer. Those past the limit are delayed. That keeps the sender's streams occupied, and
        so slows it down.
        """
        if self._refusals_left < 1:
            return not self._refusals_per_second
        self._refusals_left -= 1
        return True

    def time_left(
        self, max_rsp_time: bytes, headers: dict[bytes, bytes], waited: float = 0
    ) -> float | None:
        """The seconds until the sender stops waiting, or None if `max_rsp_time` is 0 or invalid.

        The request's age, by its sender's timestamp, is subtracted. An old timestamp may mean a
        wait in a queue, or only that the sender's clock is slow. So unless `trust_sender_clock` is
        set, the age counts only up to the time for which our own event loop has been stalled.
        It is at least the time that the request has `waited` for its turn.
        """
        if not (max_rsp_time.isdigit() and len(max_rsp_time) <= 9 and int(max_rsp_time)):
            return None
        allowed = int(max_rsp_time) / 1000
        stalled = time.monotonic() - self._ticks[0] - 2 * _TICK_SECONDS
        if stalled <= 0 and not self._trust_sender:
            return allowed - waited
        sent = sender_time(headers.get(b"3gpp-sbi-sender-timestamp", b""))
        if sent is None:
            return allowed - waited
        age = max(0, time.time() - sent)
        return allowed - max(waited, age if self._trust_sender else min(age, stalled))

    async def keep_ticking(self) -> None:
        """Keeps refilling the number of refusals that may be sent at once.

        It also notes the time of each round, from which `time_left` sees that the loop has stalled.
        """
        while True:
            self._ticks = (self._ticks[1], time.monotonic())
            earned = self._refusals_per_second * (self._ticks[1] - self._ticks[0])
            self._refusals_left = min(self._refusals_left + earned, self._refusals_per_second)
            await asyncio.sleep(_TICK_SECONDS)
