"""String keys that a process goes on reading and writing while their primary is away.

A write is held, and the process remembers the value that it will leave. Until the key's writes have
been made, that value stands in for the store's. No other process sees it.
"""

from collections.abc import Callable
from typing import Any

from nf.store.client import Store
from nf.store.errors import MissError, OutageError, unsent
from nf.store.failover.standby import hit, missed
from nf.store.steps import Steps, Work


class HeldValues:
    def __init__(self, store: Store, what: str, seconds: float) -> None:
        """`what` is the label in the metrics. A write is held for `seconds`."""
        self._store = store
        self._what = what
        self._seconds = seconds
        self.values: dict[bytes, bytes | None] = {}
        """The keys that have a held write. None stands for a key that is to be deleted."""

    def check(self, key: bytes) -> None:
        """Raises OutageError if a command for this key would overtake a held write."""
        if key in self.values:
            raise unsent(OutageError("an earlier write waits for the store"))

    def check_miss(self, key: bytes) -> None:
        """Raises MissError if another process may yet write a key that the primary lacks."""
        if self._store.is_unsettled(key):
            raise missed(OutageError("the store has only just returned"))

    def last_known(self, key: bytes, outage: OutageError) -> Steps[bytes | None]:
        """A key's value, after the store has failed. If nobody knows one, this raises MissError."""
        if key not in self.values and not isinstance(outage, MissError):
            stored: bytes | None = yield self._store.standby.read("GET", key)
            if key not in self.values:
                return hit(outage, self._what, stored)
        if key not in self.values:
            raise outage
        return self.values[key]

    def hold(
        self, key: bytes, value: bytes | None, write: Callable[[], Work[Any]], outage: OutageError
    ) -> None:
        """Holds a write that will leave this value, unless another process changes the key too."""

        def forget(_: object) -> None:
            if not held.holds(key):
                self.values.pop(key, None)

        held = self._store.held
        held.add(write, outage, line=key, seconds=self._seconds).add_done_callback(forget)
        self.values[key] = value
