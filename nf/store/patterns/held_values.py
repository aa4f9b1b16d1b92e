"""String keys that processes go on reading and writing while their primary is away.

A write is held, and its process remembers the value that it will leave. Until the key's writes have
been made, that value stands in for the store's. The other processes hear of it by the detour, in
case the next request for that key comes to one of them, and hear again when the store has it. Only
the held writes change the store.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

import msgspec

from nf.base.tasks import Gathering, spawn
from nf.store.client import Store
from nf.store.errors import MissError, OutageError, unsent
from nf.store.failover.outages import SETTLE_SECONDS
from nf.store.failover.standby import hit, missed
from nf.store.patterns.detour import Detour
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.steps import Steps, Work

_MOST_HEARD = 100_000

_News = tuple[bytes, bytes | None, int, bool]
"""A key, its value, its version, and whether the store has that by now."""
_decode = msgspec.msgpack.Decoder(list[_News]).decode


class _Value(NamedTuple):
    value: bytes | None
    """None stands for a key that is to be deleted."""
    version: int
    learnt: float
    is_made: bool = False
    """The write that has left this version is no longer held, so the store knows best."""


class HeldValues:
    def __init__(self, store: Store, what: str, seconds: float) -> None:
        """`what` names the values in the metrics and the detour. A write is held for `seconds`."""
        self.waiting: set[bytes] = set()
        """The keys for which this process holds a write."""
        self.values: dict[bytes, _Value] = {}
        """What is known of the keys for which any process holds a write, or lately did."""
        self._store = store
        self._what = what
        self._seconds = seconds
        self._detour, self._channel = Detour(store), LIVE_PREFIX + b"held:" + what.encode()
        self._news = Gathering(self._tell)
        self._telling: set[asyncio.Task[bool]] = set()

    def check(self, key: bytes) -> None:
        """Raises OutageError if a command for this key would overtake any process's held write."""
        if key in self.waiting or (self._stands_in(key) and self._store.is_unsettled(key)):
            raise unsent(OutageError("an earlier write waits for the store"))

    def check_miss(self, key: bytes) -> None:
        """Raises MissError if another process may yet write a key that the primary lacks."""
        if self._store.is_unsettled(key):
            raise missed(OutageError("the store has only just returned"))

    def is_known_as(self, key: bytes, value: bytes) -> bool:
        return key in self.values and self.values[key].value == value

    def last_known(self, key: bytes, outage: OutageError) -> Steps[bytes | None]:
        """A key's value, after the store has failed. If nobody knows one, this raises MissError."""
        if not self._stands_in(key) and not isinstance(outage, MissError):
            try:
                stored: bytes | None = yield self._store.standby.read("GET", key)
            except OutageError:
                # The other shards may serve for long without this one, and so must its new keys.
                if not self._store.topology.slots:
                    raise
                stored = None
            if not self._stands_in(key):
                return hit(outage, self._what, stored)
        if not self._stands_in(key):
            raise outage
        return self.values[key].value

    def hold(
        self,
        key: bytes,
        value: bytes | None,
        write: Callable[[], Work[Any]],
        outage: OutageError,
        size: int = 0,
    ) -> None:
        """Holds a write that will leave this value, unless another process changes the key too.

        A write with a `size` leaves the last of the room to those without one.
        """

        def on_end(_: object) -> None:
            if not held.holds(key):
                self.waiting.discard(key)
            if is_new and (last := self.values.get(key)) and last.version == version:
                self._note(key, value, version, is_made=True)

        held, known = self._store.held, self.values.get(key)
        is_new = not known or known.is_made or known.value != value
        version = known.version + 1 if known else 1
        outcome = held.add(write, outage, line=key, size=size, seconds=self._seconds)
        outcome.add_done_callback(on_end)
        self.waiting.add(key)
        if is_new:
            self._note(key, value, version, is_made=False)

    async def listen(self) -> None:
        """The job that hears of the others' values, and forgets those that the store now has."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._detour.listen(self._channel, self._hear))
            while True:
                await asyncio.sleep(1)
                old, is_unsettled = monotonic() - SETTLE_SECONDS, self._store.is_unsettled
                self.values = {
                    key: each
                    for key, each in self.values.items()
                    if key in self.waiting or each.learnt > old or is_unsettled(key)
                }

    def _stands_in(self, key: bytes) -> bool:
        return key in self.values and (key in self.waiting or not self.values[key].is_made)

    def _note(self, key: bytes, value: bytes | None, version: int, *, is_made: bool) -> None:
        self.values[key] = _Value(value, version, monotonic(), is_made)
        self._news.add((key, value, version, is_made))

    def _tell(self, news: list[_News]) -> None:
        spawn(self._detour.send(self._channel, msgspec.msgpack.encode(news)), self._telling)

    def _hear(self, message: bytes) -> None:
        for key, value, version, is_made in _decode(message):
            if known := self.values.get(key):
                is_news = (known.version, known.is_made) < (version, is_made)
            else:
                is_news = len(self.values) < _MOST_HEARD
            if is_news:
                self.values[key] = _Value(value, version, monotonic(), is_made)
