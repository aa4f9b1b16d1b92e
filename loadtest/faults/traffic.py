"""All the workloads together, and the check that follows them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from time import monotonic

from loadtest.faults.bindings import Bindings
from loadtest.faults.caller import Caller
from loadtest.faults.indexes import read_snapshot, wrong_after_sweep
from loadtest.faults.pfds import Applications
from loadtest.faults.subscribers import Subscribers
from loadtest.faults.transfers import Transfers, overbooking
from loadtest.faults.workload import Finding, Workload
from loadtest.stores import Deployment
from nf.store.client import Store

# The pause holds the load steady, and leaves the servers some of a small machine.
_THINK_SECONDS = 0.03
# Longer than a dead notifier's lease, and than a recheck that stands in for a dead worker.
_CONVERGENCE_SECONDS = 20


class Traffic:
    def __init__(self, caller: Caller, seed: int, *more: Workload) -> None:
        self.bindings = Bindings(caller, seed)
        self.applications = Applications(caller, seed)
        self.transfers = Transfers(caller, seed)
        self.workloads: list[Workload] = [self.bindings, self.applications, self.transfers, *more]
        self.subscribers = Subscribers(caller)

    @contextlib.asynccontextmanager
    async def flowing(self) -> AsyncIterator[None]:
        """At the end, each request under way is still awaited."""
        stop = asyncio.Event()

        async def work(workload: Workload) -> None:
            while not stop.is_set():
                await workload.step()
                await asyncio.sleep(_THINK_SECONDS)

        async with asyncio.TaskGroup() as group:
            for workload in (*[self.bindings] * 8, *self.workloads[1:] * 2):
                group.create_task(work(workload))
            yield
            stop.set()

    @contextlib.contextmanager
    def in_each(
        self, phase: Callable[[Workload], contextlib.AbstractContextManager[None]]
    ) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for workload in self.workloads:
                stack.enter_context(phase(workload))
            yield

    async def check_resources(self) -> list[Finding]:
        for workload in self.workloads:
            await workload.verify_all()
        return [finding for workload in self.workloads for finding in workload.findings]

    async def check_subscribers(
        self, redis: Deployment, patience: float = _CONVERGENCE_SECONDS
    ) -> list[Finding]:
        deadline = monotonic() + patience
        while True:
            # The store is read anew, since a write that got 503 may have arrived meanwhile.
            bindings = (await asyncio.to_thread(read_snapshot, redis)).bindings.values()
            if not (wrong := await self.subscribers.differences(bindings)):
                return []
            if monotonic() >= deadline:
                return wrong
            await asyncio.sleep(1)

    async def check(self, redis: Deployment, store: Store) -> list[Finding]:
        """The sweep comes last: all but the indexes must be right without it."""
        findings = await self.check_resources()
        findings += await self.check_subscribers(redis)
        findings += await overbooking(store)
        return findings + await wrong_after_sweep(redis, store)
