"""How much background work one peer can take, as judged from its replies. This does no I/O.

Times are seconds on any one monotonic clock.
"""

import math
from collections import deque

INITIAL_SIZE = 4
LARGEST_SIZE = 64

# Latency counts as near its best up to this multiple of it, plus this margin.
_LATENCY_FACTOR, _LATENCY_MARGIN = 1.5, 0.025
_AVERAGED_REPLIES = 16
_SHORTEST_PATIENCE = 0.25
_LARGEST_SIZE_IN_SILENCE = 32
_PAUSE_SECONDS = 0.25
_LOWEST_RATE = 50.0
_FEWEST_TO_JUDGE_RATE = 20
_RATE_DOUBLES_SECONDS = 12.0
_RATE_LIMIT_SECONDS = 40.0
_OUTAGE_SECONDS = 0.5


class Pace:
    """The size of one peer's window, and the least time between two deliveries to it.

    A peer that queues shows its load by its latency, which the size answers. A peer that refuses
    may be quick however busy it is, so only a limit on the rate leaves room for others there.
    """

    def __init__(self) -> None:
        self.size: float = INITIAL_SIZE
        self.paused_until = -math.inf
        self.succeeded_at = -math.inf
        self._answered_at = -math.inf
        self._best = math.inf
        """The lowest that the usual latency has been. A single quick reply says little."""
        self._usual = 0.0
        self._shrunk_at = -math.inf
        self._failures = 0
        self._successes: deque[float] = deque(maxlen=4096)
        self._refusals: deque[bool] = deque(maxlen=20)
        self._limit = self._former_limit = (0.0, -math.inf)
        """The rate to which the peer's refusals have brought us, and when they did."""

    @property
    def patience(self) -> float:
        """The seconds after which a delivery is taken to hang, and gives up its place."""
        return max(_SHORTEST_PATIENCE, 4 * self._usual)

    def interval(self, now: float) -> float:
        """The least seconds between two deliveries."""
        if self._failures >= 3:
            return 1 / _LOWEST_RATE
        rate, since = self._limit
        if now - since > _RATE_LIMIT_SECONDS:
            return 0.0
        # The rate stays low at first, passes the one that was refused, and then rises steeply.
        return 1 / (rate * math.pow(2, ((now - since) / _RATE_DOUBLES_SECONDS) ** 2))

    def succeeded(self, sent: float, now: float, *, more_wait: bool, busy: float = 0.0) -> None:
        """Grows a full window while latency is near its best, and shrinks it while it is not.

        `busy` is how long our own process worked meanwhile. A reply may have lain unread for that
        long, so that part of the latency is not held against the peer.
        """
        if self._failures >= 3 and now - self.succeeded_at > _OUTAGE_SECONDS:
            self._end_outage()
        self._failures = 0
        self.succeeded_at = self._answered_at = now
        self._successes.append(now)
        self._refusals.append(False)
        latency = now - sent
        self._usual += (latency - self._usual) / min(len(self._successes), _AVERAGED_REPLIES)
        self._best = min(self._best, self._usual)
        if sent <= self._shrunk_at:
            return
        near_best = self._best * _LATENCY_FACTOR + _LATENCY_MARGIN
        if min(latency - busy, self._usual) > near_best:
            if self.size <= 2:
                # The delay is not of our making, so the peer's best may be a thing of the past.
                self._best += (self._usual - self._best) / 100
            self._shrink(max(2, self.size * 0.7), now)
        elif now - self._shrunk_at > max(2.0, 20 * self._best):
            # A queue that we keep filled would hide how quick the peer can be.
            self._shrink(max(INITIAL_SIZE, self.size / 4), now)
        elif more_wait and latency <= near_best:
            self.size = min(LARGEST_SIZE, self.size + 1)

    def rejected(self, now: float) -> None:
        """Notes a failure that concerns one subscriber, and says nothing about the peer's load."""
        self._answered_at = now

    def refused(self, sent: float, now: float) -> None:
        """Notes a 429 or 503. Several among the last replies halve the rate that was accepted."""
        self.unreachable(sent, now)
        self._refusals.append(True)
        if sum(self._refusals) < 3 or now - self._limit[1] < 1:
            return
        self._refusals.clear()
        accepted = sum(at > now - 1 for at in self._successes)
        if accepted >= _FEWEST_TO_JUDGE_RATE:
            self._former_limit, self._limit = self._limit, (max(_LOWEST_RATE, accepted / 2), now)
        self._pause(now)

    def unreachable(self, sent: float, now: float) -> None:
        """Notes a prompt failure of the peer as a whole."""
        self._answered_at = now
        self._failures += 1
        if sent > self._shrunk_at:
            self._shrink(max(1, self.size / 2), now)

    def timed_out(self, sent: float, now: float) -> None:
        """Notes a delivery that hung and failed. It counts unless another succeeded meanwhile."""
        if self.succeeded_at < sent and self._pause(now):
            self._shrink(max(1, self.size / 2), now)

    def overdue(self, sent: float) -> None:
        """Notes that a delivery has given up its place.

        A peer that queues keeps answering. Utter silence suggests that these subscribers hang, so
        the window grows in order to reach the others.
        """
        if self._answered_at < sent and self.size < _LARGEST_SIZE_IN_SILENCE:
            self.size += 1

    def _end_outage(self) -> None:
        self.size = max(self.size, INITIAL_SIZE)
        self._refusals.clear()
        # A peer that keeps going down must not halve our rate each time.
        cut = self._limit[1]
        if (
            cut >= self.succeeded_at - _OUTAGE_SECONDS
            and cut - self._former_limit[1] < _RATE_DOUBLES_SECONDS * 0.75
        ):
            self._limit = self._former_limit

    def _pause(self, now: float) -> bool:
        """Pauses the peer, unless that was done within a second. Returns whether it did."""
        if due := now - self.paused_until > 1:
            self.paused_until = now + _PAUSE_SECONDS
        return due

    def _shrink(self, size: float, now: float) -> None:
        self.size, self._shrunk_at = min(self.size, size), now
