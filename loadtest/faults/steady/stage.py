"""What the steady peers of one trial share."""

import asyncio
import itertools
import random
from collections.abc import Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

from loadtest.faults.steady.history import History
from loadtest.faults.steady.sbi import Replica, Sbi

Action = Callable[[], Coroutine[Any, Any, object]]

RATE = 20
"""Requests a second of each kind, from all sites together."""
SETTLED_SECONDS = 1.0
"""A binding is looked for only so long after its acknowledgement."""
_AT_ONCE = 60


@dataclass(frozen=True, slots=True)
class Stage:
    sbi: Sbi
    replicas: Sequence[Replica]
    history: History
    random: random.Random
    numbers: "itertools.count[int]"
    """For UEs, addresses and calls. None is given twice in a run."""

    @property
    def running(self) -> list[Replica]:
        """The replicas whose peers are there to send."""
        return [each for each in self.replicas if not self.history.outage.silences(each.site)]


async def repeat(action: Action, rate: float, stop: asyncio.Event) -> None:
    """Starts an action so many times a second, however long each takes, and awaits them all."""
    due = monotonic() + random.random() / rate
    async with asyncio.TaskGroup() as group:
        while True:
            await asyncio.sleep(max(0, due - monotonic()))
            if stop.is_set():
                return
            group.create_task(action())
            due += 1 / rate


async def in_batches(work: Iterable[Coroutine[Any, Any, Any]]) -> list[Any]:
    results, rest = [], iter(work)
    while batch := list(itertools.islice(rest, _AT_ONCE)):
        results += await asyncio.gather(*batch)
    return results
