"""Writes that wait in this process until the store takes them.

A write is a whole procedure, which is run again from its start after each failure of the store. So
it must be safe to repeat, and must itself give way to whatever is newer than its request.
"""

import asyncio
import contextlib
import heapq
import itertools
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Generic, TypeVar

from nf.base.tasks import overlook_failure
from nf.store import metrics
from nf.store.errors import OutageError, StoreError
from nf.store.failover.outages import Outages
from nf.store.servers.url import Address
from nf.store.steps import Steps, Work, advance, steps_of

log = logging.getLogger(__name__)

T = TypeVar("T")

MOST_BYTES = 128 << 20
_BYTES_EACH = 1024
_AT_ONCE = 256
_RETRY_SECONDS = 0.1
_EXPIRE_SECONDS = 1
_REPORT_SECONDS = 5
_UNTRIED: Address = ("", 0)


class HeldError(StoreError, Generic[T]):
    """A write is held, and will be made whatever its peer is told.

    `outcome` gets the result. If the peer cannot wait for that, `meanwhile` may be a result that is
    true already.
    """

    def __init__(
        self, cause: OutageError, outcome: asyncio.Future[T], meanwhile: T | None = None
    ) -> None:
        super().__init__(str(cause))
        self.cause = cause
        self.outcome = outcome
        self.meanwhile = meanwhile
        self.to_answer: Callable[[T], Any] = lambda result: result
        """Makes the peer's answer of a result."""


@dataclass(slots=True, order=True)
class _Write:
    turn: int
    attempt: Callable[[], Work[Any]] = field(compare=False)
    outcome: asyncio.Future[Any] = field(compare=False)
    line: bytes = field(compare=False)
    size: int = field(compare=False)
    until: float = field(compare=False)
    owed: bool = field(compare=False)
    counted: bool = field(default=False, compare=False)


class HeldWrites:
    """Makes writes in the order in which they were added, each as soon as its primary is back."""

    def __init__(self, outages: Outages, seconds: float) -> None:
        self.is_open = False
        """Whether writes are taken. Only a process that keeps running can hold any."""
        self._outages = outages
        self._seconds = seconds
        self._turns = itertools.count()
        self._queues: dict[Address | None, list[_Write]] = {}
        """A heap for each primary that is waited for. None stands for any other failure."""
        self._resting: set[Address | None] = set()
        self._lines: dict[bytes, deque[_Write]] = {}
        self._bytes = self._owed = self._running = self._dropped = 0
        self._report_at = self._expire_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._start_due = False

    def add(
        self,
        attempt: Callable[[], Work[T]],
        after: OutageError | None = None,
        *,
        line: bytes = b"",
        size: int = 0,
        seconds: float = 0,
        owed: bool = True,
    ) -> asyncio.Future[T]:
        """Holds a write for `seconds`, or else for `redis.hold`. Raises StoreError without room.

        `after` is the failure that it has already had. The writes of one `line` are made one after
        another. `size` is the length of the peer's data that it keeps. A write that is not `owed`
        is one that can be done without, and whose loss is not reported.
        """
        if not self.is_open:
            raise after or StoreError("this process holds no writes")
        # What ends a session must find room, however much else is waiting.
        room = MOST_BYTES * (0.5 if not owed else 0.75 if size else 1)
        if self._bytes + (size := size + _BYTES_EACH) > room:
            self._drop(owed)
            raise StoreError("the store is away, and too many writes wait for it")
        self._bytes += size
        self._owed += owed
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        outcome.add_done_callback(overlook_failure)
        until = monotonic() + (seconds or self._seconds)
        write = _Write(next(self._turns), attempt, outcome, line, size, until, owed)
        if after:
            self._count(write)
        if line in self._lines:
            self._lines[line].append(write)
            return outcome
        if line:
            self._lines[line] = deque()
        self._queue(write, _UNTRIED)
        return outcome

    def defer(
        self, attempt: Callable[[], Work[Any]], *, seconds: float = 0, owed: bool = True
    ) -> None:
        """Makes a write for which nobody waits, now or when the store takes it."""
        with contextlib.suppress(StoreError):
            self.add(attempt, seconds=seconds, owed=owed).add_done_callback(_log_fault)

    def make(
        self, attempt: Callable[[], Work[T]], *, line: bytes, size: int = 0, seconds: float = 0
    ) -> Steps[T]:
        """Makes a write now, or holds it and raises HeldError. It overtakes none of its line."""
        cause = OutageError("an earlier write waits for the store")
        if line not in self._lines:
            try:
                return (yield from steps_of(attempt()))
            except OutageError as error:
                cause = error
        raise HeldError(cause, self.add(attempt, cause, line=line, size=size, seconds=seconds))

    def holds(self, line: bytes) -> bool:
        return line in self._lines

    async def finish(self, seconds: float, *, only_owed: bool = False) -> None:
        """Waits at exit for the writes that are left."""
        give_up = monotonic() + seconds
        while (self._owed if only_owed else self._bytes) and monotonic() < give_up:
            await asyncio.sleep(0.01)

    def close(self) -> None:
        """Drops the writes that still wait."""
        self.is_open = False
        if self._timer:
            self._timer.cancel()
        while any(self._queues.values()):
            self._expire(float("inf"))
        self._report()

    def start_soon(self) -> None:
        """Starts whichever writes can now be made."""
        if self._queues and not self._start_due:
            self._start_due = True
            asyncio.get_running_loop().call_soon(self._start)

    def _queue(self, write: _Write, node: Address | None) -> None:
        heapq.heappush(self._queues.setdefault(node, []), write)
        self.start_soon()
        self._keep_ticking()

    def _keep_ticking(self) -> None:
        if self.is_open and not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._resting.clear()
        if (now := monotonic()) > self._expire_at:
            self._expire_at = now + _EXPIRE_SECONDS
            self._expire(now)
        self._queues = {node: queue for node, queue in self._queues.items() if queue}
        self._start()
        if now > self._report_at:
            self._report()
        if self._queues or self._dropped:
            self._keep_ticking()

    def _expire(self, now: float) -> None:
        """Drops the writes whose time is up. `_make` meets those that expire between two calls."""
        for queue in list(self._queues.values()):
            if expired := [write for write in queue if write.until < now]:
                queue[:] = [write for write in queue if write.until >= now]
                heapq.heapify(queue)
                for write in expired:
                    self._give_up(write)

    def _start(self) -> None:
        self._start_due = False
        for node, queue in list(self._queues.items()):
            while queue and self._running < _AT_ONCE and self._may_try(node):
                self._running += 1
                advance(self._make(heapq.heappop(queue)))

    def _may_try(self, node: Address | None) -> bool:
        return self.is_open and node not in self._resting and node not in self._outages.current

    def _make(self, write: _Write) -> Steps[None]:
        try:
            if monotonic() > write.until:
                self._give_up(write)
                return
            result = yield from steps_of(write.attempt())
        except StoreError as error:
            if not self.is_open:
                self._give_up(write)
                self._report()
                return
            self._count(write)
            if not (node := error.node if isinstance(error, OutageError) else None):
                # A write that a full store refuses must not keep the others waiting.
                write.turn = next(self._turns)
            self._resting.add(node)
            self._queue(write, node)
        except Exception as error:
            self._end(write, error=error)
        else:
            self._end(write, result)
        finally:
            self._running -= 1
            self.start_soon()

    def _count(self, write: _Write) -> None:
        if write.owed and not write.counted:
            write.counted = True
            metrics.HELD.inc()

    def _give_up(self, write: _Write) -> None:
        self._drop(write.owed)
        self._end(write, error=StoreError("the store has been away for too long"))

    def _drop(self, owed: bool) -> None:
        if owed:
            self._dropped += 1
            metrics.HELD_ENDS.labels("dropped").inc()
            self._keep_ticking()

    def _end(self, write: _Write, result: object = None, error: Exception | None = None) -> None:
        self._bytes -= write.size
        self._owed -= write.owed
        if write.counted:
            metrics.HELD.dec()
            metrics.HELD_ENDS.labels("made").inc(not error)
        if write.outcome.done():
            pass
        elif error:
            write.outcome.set_exception(error)
        else:
            write.outcome.set_result(result)
        if followers := self._lines.get(write.line):
            self._queue(followers.popleft(), _UNTRIED)
        else:
            self._lines.pop(write.line, None)

    def _report(self) -> None:
        if dropped := self._dropped:
            self._dropped, self._report_at = 0, monotonic() + _REPORT_SECONDS
            log.error("the store has not taken held writes in time", extra={"dropped": dropped})


def _log_fault(outcome: asyncio.Future[Any]) -> None:
    error = None if outcome.cancelled() else outcome.exception()
    if error and not isinstance(error, StoreError):
        log.error("a held write failed", exc_info=error)
