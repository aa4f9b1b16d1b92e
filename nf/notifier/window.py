"""The window at each peer: how many deliveries of all services may be under way there at once.

A peer is a scheme, host and port. The Rx agent's deletions at an N5 PCF share its window, and calls
do not, so that a backlog leaves room for calls. `pace` sizes the window. Waiting for a place is no
failure: it neither lengthens the back-off nor counts towards `notifier.drop_after`.
"""

import asyncio
import functools
import hashlib
import math
from collections import deque
from dataclasses import dataclass
from time import monotonic

from nf.http.client import ClientError
from nf.http.urls import origin_in, parse_url
from nf.notifier.pace import INITIAL_SIZE, Pace

MAX_OPEN = 512
"""The most deliveries open at one peer, with those that hang. Retries may have a quarter."""

MAX_WAITING = 1024
"""The most deliveries that wait in memory for a peer that is taking them. Others wait in Redis."""

_MAX_OPEN_IF_STALLED = 128
_MAX_WAITING_IF_STALLED = 64
# With this many deliveries in all windows, only a peer that is taking them gets more than a few.
_CROWDED = 8192
_FORGET_SECONDS = 60.0
_RETRY_EVERY = 8
_FIRST_REPLY_SECONDS = 0.25


def peer_of(uri: str) -> str:
    """A short name for a URI's scheme, host and port. All malformed URIs share one."""
    return _name_of(origin_in(uri))


@functools.lru_cache(4096)
def _name_of(uri: str) -> str:
    try:
        origin = " ".join(map(str, parse_url(uri).endpoint))
    except ClientError:
        origin = ""
    return hashlib.blake2b(origin.encode(), digest_size=8).hexdigest()


@dataclass(slots=True, eq=False)
class Place:
    """One delivery's place in a window. It is `overdue` once it has hung and no longer counts."""

    retry: bool
    granted: asyncio.Future[None]
    since: float = 0.0
    overdue: bool = False


class Windows:
    """The windows of one process, which all its outboxes share."""

    def __init__(self) -> None:
        self.load = 0
        """The deliveries that are in any window, or wait for one."""
        self._windows: dict[str, Window] = {}
        self._tidied_at = monotonic()

    def at(self, peer: str) -> "Window":
        if (now := monotonic()) - self._tidied_at > _FORGET_SECONDS:
            self._windows = {
                name: window
                for name, window in self._windows.items()
                if window.load or window.used_at > self._tidied_at
            }
            self._tidied_at = now
        if not (window := self._windows.get(peer)):
            window = self._windows[peer] = Window(self)
        return window

    def succeeded_at(self, peer: str) -> float:
        """When a delivery to this peer last succeeded, by `time.monotonic`."""
        return window.pace.succeeded_at if (window := self._windows.get(peer)) else -math.inf


class Window:
    """Lets deliveries go to one peer as its `Pace` allows. First attempts go before retries."""

    def __init__(self, windows: Windows) -> None:
        self.pace = Pace()
        self.load = 0
        self.used_at = monotonic()
        self._windows = windows
        # Each of these pairs is indexed by whether a delivery is a retry.
        self._waiting: tuple[deque[Place], deque[Place]] = (deque(), deque())
        self._open = [0, 0]
        self._counted: dict[Place, None] = {}
        self._admitted = 0
        self._next_at = -math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._busy_since = -math.inf
        self._first_reply: asyncio.Event | None = None

    @property
    def has_waiting(self) -> bool:
        return any(self._waiting)

    @property
    def is_flowing(self) -> bool:
        """True if a delivery has succeeded within the last second."""
        return monotonic() - self.pace.succeeded_at < 1

    def room(self, *, retry: bool, share: float = 1.0) -> int:
        """How many more deliveries may wait here, if they fill only this share of the places."""
        if self.is_flowing:
            most = MAX_WAITING if self._windows.load < _CROWDED else _MAX_WAITING_IF_STALLED
        else:
            most = _MAX_WAITING_IF_STALLED if self._windows.load < _CROWDED else 2
        return math.ceil(most * share) - len(self._waiting[retry])

    async def has_room(self, *, retry: bool) -> bool:
        """Whether one more delivery may wait here.

        A peer that was idle has had no chance to show that it takes deliveries, so this waits a
        moment for its first reply. Otherwise most of every burst would make a detour through Redis.
        """
        if self.room(retry=retry) > 0:
            return True
        left = self._busy_since + _FIRST_REPLY_SECONDS - monotonic()
        if left > 0 and not self.is_flowing:
            if not self._first_reply:
                self._first_reply = asyncio.Event()
                asyncio.get_running_loop().call_later(left, self._first_reply.set)
            await self._first_reply.wait()
        return self.room(retry=retry) > 0

    def join(self, *, retry: bool) -> Place:
        """Asks for a place in the window. The caller awaits `granted`, and must then `leave`."""
        place = Place(retry, asyncio.get_running_loop().create_future())
        self._waiting[retry].append(place)
        if not self.load:
            self._busy_since, self._first_reply = monotonic(), None
        self.load += 1
        self._windows.load += 1
        self._admit()
        return place

    def leave(self, place: Place) -> None:
        self.load -= 1
        self._windows.load -= 1
        self.used_at = monotonic()
        if place.since:
            self._open[place.retry] -= 1
            self._counted.pop(place, None)
            if self._first_reply:
                self._first_reply.set()
        self._admit()

    def _admit(self) -> None:
        """Grants the places that are free now, and sets the timer for when more may be."""
        now, pace = monotonic(), self.pace
        while self._counted and now - (oldest := next(iter(self._counted))).since >= pace.patience:
            del self._counted[oldest]
            oldest.overdue = True
            pace.overdue(oldest.since)
        while queue := self._next_queue():
            if len(self._counted) >= int(pace.size):
                self._wake_at(next(iter(self._counted)).since + pace.patience)
                return
            if (start := max(self._next_at, pace.paused_until)) > now:
                self._wake_at(start)
                return
            place = queue.popleft()
            if not place.granted.cancelled():
                # Timers are coarse, so a start may make up for a little lost time.
                self._next_at = max(self._next_at, now - 0.01) + pace.interval(now)
                self._admitted += 1
                self._open[place.retry] += 1
                self._counted[place] = None
                place.since = now
                place.granted.set_result(None)

    def _next_queue(self) -> deque[Place] | None:
        """The queue whose turn it is, or None if nothing may start until a delivery ends."""
        first, retries = self._waiting
        if self.is_flowing:
            most = MAX_OPEN
        else:
            most = _MAX_OPEN_IF_STALLED if self._windows.load < _CROWDED else INITIAL_SIZE
        if sum(self._open) >= most:
            return None
        retry_may = retries and self._open[True] < most // 4
        return retries if retry_may and not (first and self._admitted % _RETRY_EVERY) else first

    def _wake_at(self, when: float) -> None:
        if when < self._timer_at:
            if self._timer:
                self._timer.cancel()
            delay = max(0.001, when - monotonic())
            self._timer = asyncio.get_running_loop().call_later(delay, self._wake)
            self._timer_at = when

    def _wake(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._admit()
