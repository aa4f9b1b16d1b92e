"""Finding out whether a connection still carries bytes, since a half-open one gives no sign.

A connection that is silent while a reply is awaited gets a PING. If it stays silent it is suspect:
it takes no new request, and `origin` dials another. Any byte clears it. If instead another answers,
its requests that may be repeated move there, and it is closed after `DEAD_SECONDS`. If none
answers, the peer is hung, and the requests that were sent keep waiting.
"""

import asyncio
from collections.abc import Callable
from typing import Protocol

LATE_SECONDS = 0.3
"""How long a connection may be silent before a PING, and again before it becomes suspect."""

GRACE_SECONDS = 0.3
"""How much later than another connection a suspect one may answer, and keep its requests."""

DEAD_SECONDS = 10.0
"""How long a suspect connection stays open once another to the same peer has answered."""

_LONGEST_SILENCE = 5.0
_STALL_SECONDS = 0.05


class Watched(Protocol):
    """What `Liveness` needs of a connection."""

    @property
    def load(self) -> int: ...

    def send_ping(self) -> None: ...

    def strand_requests(self) -> None: ...

    def close(self) -> None: ...


class Liveness:
    """Watches one connection with one timer, which runs only while an answer is awaited.

    `changed` is called when the connection becomes suspect, and when it answers a PING.
    """

    def __init__(self, connection: Watched, changed: Callable[[], None]) -> None:
        self.pinging = False
        """True from a PING until the next byte arrives."""
        self.suspect = False
        """True if the connection has left a PING unanswered, until the next byte arrives."""
        self.replaced = False
        """True if another connection to the peer has answered while this one is suspect."""
        self.heard_at = 0.0
        """When the last byte arrived, by the loop's clock. It is 0 if none has."""
        self.suspect_since = 0.0
        self._connection = connection
        self._changed = changed
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._sent_at = 0.0
        self._unanswered_since = 0.0

    def sent(self) -> None:
        """Notes that a request has been sent."""
        self._sent_at = self._loop.time()
        self._unanswered_since = self._unanswered_since or self._sent_at
        if not (self._timer or self.suspect):
            self._after(LATE_SECONDS, self._check)

    def heard(self) -> None:
        """Notes that bytes have arrived, which ends any suspicion."""
        self.heard_at, self._unanswered_since = self._loop.time(), 0.0
        if self.pinging:
            self.pinging = self.suspect = self.replaced = False
            self._after(LATE_SECONDS, self._check)
            self._changed()

    def ping(self) -> None:
        """Asks the peer for a sign of life, unless one is already awaited."""
        if not self.pinging:
            self.pinging = True
            self._after(LATE_SECONDS, self._suspect)
            self._connection.send_ping()

    def replace(self) -> None:
        """Notes that another connection has answered. This one is given up unless it does too."""
        self.replaced = True
        self._after(GRACE_SECONDS, self._give_up)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _check(self) -> None:
        if not (self._connection.load or self._unanswered_since):
            return
        if self._unanswered_since:
            due = self._unanswered_since + LATE_SECONDS
        else:
            # A peer that answers PINGs while it works on a request is asked ever less often.
            patience = max(LATE_SECONDS, (self.heard_at - self._sent_at) / 2)
            due = self.heard_at + min(patience, _LONGEST_SILENCE)
        if (left := due - self._loop.time()) > 0.005:
            self._after(min(left, LATE_SECONDS), self._check)
        else:
            self.ping()

    def _suspect(self) -> None:
        self.suspect, self.suspect_since = True, self._loop.time()
        self._changed()

    def _give_up(self) -> None:
        self._after(DEAD_SECONDS, self._connection.close)
        self._connection.strand_requests()

    def _after(self, seconds: float, step: Callable[[], None]) -> None:
        self.stop()
        self._timer = self._loop.call_later(seconds, self._run, step, self._loop.time() + seconds)

    def _run(self, step: Callable[[], None], due: float) -> None:
        self._timer = None
        if self._loop.time() - due > _STALL_SECONDS:
            # Our own process has stalled, so the answer may be waiting unread in the socket.
            self._timer = self._loop.call_later(0.01, self._run, step, float("inf"))
        else:
            step()
