"""Which primaries are away, so that no further command waits for one to find that out."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from math import inf
from time import monotonic

from nf.base.tasks import spawn
from nf.store.errors import NotReplicatedError, OutageError, StoreError, unsent
from nf.store.servers.url import Address

SETTLE_SECONDS = 3.0
"""Within this time after an outage, every process has made the writes that it was holding."""

_PROBE_SECONDS = 0.05

Probe = Callable[[Address, bool], Awaitable[object]]
"""Reads from a primary, or with True writes to it. It raises OutageError if that fails."""


@dataclass(slots=True)
class Outage:
    since: float
    error: OutageError

    @property
    def stops_reads(self) -> bool:
        """False if the primary answers, and only lacks the replicas to confirm a write."""
        return not isinstance(self.error, NotReplicatedError)

    def refusal(self, node: Address | None) -> OutageError:
        """The failure of a command that is not even sent."""
        error = unsent(type(self.error)(str(self.error)))
        error.node = node
        return error


class Outages:
    """An outage begins with a failed command, and ends with a good probe or a new primary."""

    def __init__(self, probe: Probe, on_change: Callable[[], None]) -> None:
        self.current: dict[Address | None, Outage] = {}
        self._probe = probe
        self._on_change = on_change
        self._primaries: Collection[Address] = ()
        self._probes: set[asyncio.Task[None]] = set()
        self._ended_at = -inf
        self._watching = False

    @property
    def just_ended(self) -> bool:
        """Whether another process may still be making the writes that it has held."""
        return monotonic() - self._ended_at < SETTLE_SECONDS

    @property
    def lately_ended(self) -> bool:
        """Like `just_ended`, but it allows for a busy process with a long queue of held writes."""
        return monotonic() - self._ended_at < 4 * SETTLE_SECONDS

    def watch(self) -> None:
        self._watching = True

    def close(self) -> None:
        self._watching = False
        for probe in self._probes:
            probe.cancel()

    def note(self, error: OutageError) -> None:
        if not (self._watching and (node := error.node) and node in self._primaries):
            return
        if not (outage := self.current.get(node)):
            self.current[node] = outage = Outage(monotonic(), error)
            spawn(self._await_return(node, outage), self._probes)
            self._on_change()
        elif not isinstance(error, NotReplicatedError):
            self._revise(outage, error)

    def follow(self, primaries: Collection[Address]) -> None:
        """Takes the present primaries. The outage of one that has been replaced is over."""
        for node in set(self._primaries).difference(primaries):
            self.current.pop(node, None)
            self._ended_at = monotonic()
        self._primaries = primaries

    def _revise(self, outage: Outage, error: OutageError) -> None:
        stopped_reads, outage.error = outage.stops_reads, error
        if outage.stops_reads != stopped_reads:
            self._on_change()

    async def _await_return(self, node: Address, outage: Outage) -> None:
        while self.current.get(node) is outage:
            try:
                if outage.stops_reads:
                    await self._probe(node, False)
                    self._revise(outage, NotReplicatedError("no replica has confirmed a write"))
                await self._probe(node, True)
            except OutageError as error:
                self._revise(outage, error)
                await asyncio.sleep(_PROBE_SECONDS)
                continue
            except StoreError:
                pass  # The primary has answered, and each command will meet this refusal itself.
            if self.current.get(node) is outage:
                del self.current[node]
                self._ended_at = monotonic()
                self._on_change()
