"""Traffic that remembers what it was told, and holds the service to it."""

import asyncio
import contextlib
import random
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Literal

from loadtest.faults.caller import Answer, Caller, UnansweredError

Kind = Literal[
    "missing",
    "returned",
    "outdated",
    "index",
    "subscriber",
    "overbooked",
    "request",
    "unnoticed",
    "orphan",
    "bearerless",
    "misdirected",
    "cut",
    "call",
    "discovery",
    "fetch",
    "unready",
    "late",
    "unbound",
    "leftover",
    "overruled",
]
"""What a finding says.

- missing, returned, outdated: a resource is gone, is back, or is not as last acknowledged.
- index: after one sweep, the keys in Redis differ from those worked out from the bindings.
- subscriber: a subscriber still differs from the store after 20 seconds.
- overbooked: the selected transfer policies add up to more than the capacity.
- request: a request failed in a rolling restart, got a status that it never should, or was answered
  by a Redis replica. Or service did not resume while the old primary was cut off.
- unnoticed: an emptied store did not show in the log, the metric, nf status or the NRF profiles.
- orphan: a PCF has a session that serves no live call.
- bearerless: a live call has no session, or lives on though its PCF has aborted it.
- misdirected: a change, a deletion or an STR reached another UE's or another AF's session.
- cut: a live call was ended, though its PCF had neither restarted nor asked for that.
- call: a request of a call failed that had to succeed, or calls did not resume within 25 seconds.
- discovery, fetch, unready: a steady peer's read or a readiness probe failed, or was wrong.
- late: an answer did not come while its peer waited.
- unbound: a phone has a session and no binding, or has several bindings.
- leftover: a binding is left after a DELETE that got 503.
- overruled: an address finds its earlier phone, or a refused DELETE has removed a later binding.
"""

LATE_SECONDS = 60
"""A write that got 503 may take effect for so long after the store has returned."""
AFTERMATH_SECONDS = 12
"""nf asks about sessions some ten seconds after a fault. A mistake in that must still be seen."""

_ATTEMPTS = 3
_PAUSE_SECONDS = 0.05


@dataclass(frozen=True, slots=True)
class Finding:
    kind: Kind
    detail: str


@dataclass(eq=False, slots=True)
class Resource:
    number: int
    possible: list[Any] = field(default_factory=lambda: [None])
    """The state last acknowledged, then each that an unanswered write asked for. None is absent."""
    location: str = ""
    faulty: bool = False
    saved: list[Any] = field(default_factory=lambda: [None])
    """Each state that the backup may hold of it."""
    held: list[Any] = field(default_factory=list)
    """Each state that an unanswered write asked for, which nf may still carry out."""


class Workload(ABC):
    """One request at a time changes a resource, so what it may hold is always known."""

    noun: str

    def __init__(self, caller: Caller, seed: int) -> None:
        self.resources: list[Resource] = []
        self.findings: list[Finding] = []
        self.acknowledged = 0
        self.uncertain = 0
        self._caller = caller
        self._random = random.Random(f"{self.noun} {seed}")
        self._idle: list[Resource] = []
        self._saving = False
        self._rewinding: list[Resource] | None = None
        """While the store goes back in time, the resources from before."""
        self._torn = False

    @abstractmethod
    async def create(self, resource: Resource) -> None: ...

    @abstractmethod
    async def change(self, resource: Resource) -> None: ...

    @abstractmethod
    async def observe(self, resource: Resource) -> Any:
        """Its state as the API shows it."""

    async def step(self) -> None:
        """Makes or changes a resource, and reads it back. It is checked before a change too, since
        the change could cover up a loss.
        """
        try:
            if self._rewinding and self._random.random() < 0.6:
                await self._verify(self._random.choice(self._rewinding))
            elif self._idle and self._random.random() < 0.6:
                resource = self._idle.pop(self._random.randrange(len(self._idle)))
                async with self._using(resource):
                    if await self._verify(resource):
                        await self.change(resource)
                        await self._verify(resource)
            else:
                resource = await self.add()
                if self._rewinding is None and resource in self._idle:
                    self._idle.remove(resource)
                    async with self._using(resource):
                        await self._verify(resource)
        except UnansweredError:
            await asyncio.sleep(_PAUSE_SECONDS)

    async def add(self) -> Resource:
        self.resources.append(resource := Resource(len(self.resources)))
        async with self._using(resource):
            await self.create(resource)
        return resource

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """For as long as a backup is being taken."""
        for resource in self.resources:
            resource.saved = list(resource.possible)
        self._saving = True
        yield
        self._saving = False
        for resource in self.resources:
            resource.saved += resource.possible

    @contextlib.contextmanager
    def rewinding(self, *, emptied: bool) -> Iterator[None]:
        """Entered and left with no request under way. In between, the store goes back to the
        backup or is `emptied`: old resources are only read, and a new one may be lost.
        """
        old = self._rewinding = list(self.resources)
        self._idle, self._torn = [], emptied
        may_arrive = monotonic() - self._caller.last_failure < LATE_SECONDS
        for resource in old:
            resource.held = resource.held if may_arrive else []
            resource.saved = _distinct(([None] if emptied else resource.saved) + resource.held)
            resource.possible += resource.saved
        yield
        self._rewinding, self._torn = None, False
        for resource in self.resources[len(old) :]:
            resource.possible.append(None)
            # The emptying may have fallen between two of its writes, and left it to the sweep.
            resource.faulty |= emptied
        for resource in old:
            resource.possible = list(resource.saved)
            self._release(resource)

    async def verify_all(self) -> None:
        for start in range(0, len(self.resources), 50):
            await asyncio.gather(*map(self._insist, self.resources[start : start + 50]))

    async def _write(
        self, resource: Resource, state: Any, method: str, target: str, body: Any = None
    ) -> Answer:
        """Repeats what can be repeated, as a consumer would. A 403 has changed nothing."""
        resource.possible.append(state)
        if self._saving:
            resource.saved.append(state)
        for attempt in range(1 if method == "POST" else _ATTEMPTS):
            try:
                answer = await self._caller.call(method, target, body)
            except UnansweredError:
                resource.held.append(state)
                continue
            if answer.status < 300 or (attempt and (method, answer.status) == ("DELETE", 404)):
                resource.possible = [state]
                resource.location = answer.location or resource.location
                self.acknowledged += 1
            elif answer.status == 404 and self._rewinding is not None:
                pass
            elif answer.status == 404:
                self._report(resource, "missing", f"{method} got 404")
            elif answer.status != 403:
                self._report(resource, "request", f"{method} got {answer.status}: {answer.json}")
            elif not attempt:
                resource.possible.pop()
            return answer
        self.uncertain += 1
        raise UnansweredError

    @contextlib.asynccontextmanager
    async def _using(self, resource: Resource) -> AsyncIterator[None]:
        try:
            yield
        finally:
            self._release(resource)

    def _release(self, resource: Resource) -> None:
        # An unanswered write may yet arrive, even after its repetition has been acknowledged.
        known = len(resource.possible) == 1 and resource.possible != [None]
        if known and not (resource.faulty or resource.held) and self._rewinding is None:
            self._idle.append(resource)

    async def _insist(self, resource: Resource) -> None:
        async with asyncio.timeout(60):
            while not resource.faulty:
                try:
                    await self._verify(resource)
                    return
                except UnansweredError:
                    await asyncio.sleep(_PAUSE_SECONDS)

    async def _verify(self, resource: Resource) -> bool:
        state = await self.observe(resource)
        if resource.held and state not in resource.possible:
            # The held write may have arrived between two requests of the observation.
            state = await self.observe(resource)
        if state not in resource.possible and not self._torn:
            kind: Kind = "returned" if resource.possible == [None] else "outdated"
            detail = f"expected one of {resource.possible}, found {state}"
            self._report(resource, "missing" if state is None else kind, detail)
        return not resource.faulty

    def _report(self, resource: Resource, kind: Kind, detail: str) -> None:
        resource.faulty = True
        self.findings.append(
            Finding(kind, f"{self.noun} {resource.number}, seen in {self._caller.phase}: {detail}")
        )


async def comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = monotonic() + seconds
    while not (holds := condition()) and monotonic() < deadline:
        await asyncio.sleep(0.1)
    return holds


def _distinct(states: list[Any]) -> list[Any]:
    return [state for index, state in enumerate(states) if state not in states[:index]]
