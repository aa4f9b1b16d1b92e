"""Takes the steady peers through one fault after another, and judges each."""

import asyncio
import contextlib
import itertools
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from time import monotonic
from typing import Any

from loadtest.faults.indexes import read_snapshot
from loadtest.faults.steady import judge
from loadtest.faults.steady.calls import Calls
from loadtest.faults.steady.history import History, Outage
from loadtest.faults.steady.readers import Readers
from loadtest.faults.steady.sbi import Replica, Sbi, at_site
from loadtest.faults.steady.sessions import Sessions
from loadtest.faults.steady.stage import RATE, Action, Stage, repeat
from loadtest.faults.steady.summary import Trial, summarize
from loadtest.faults.steady.voice import Place, Recorder, SitePeers
from loadtest.faults.workload import AFTERMATH_SECONDS, LATE_SECONDS, Finding, comes_true
from loadtest.stores import Deployment

_BEFORE_SECONDS = 3
_AFTER_SECONDS = 3
_HANG_UP_SECONDS = 5
_CONNECT_SECONDS = 30


class Trials:
    """`patience` is how long the P-CSCFs wait for an answer."""

    def __init__(self, places: Sequence[Place], sbi: Sbi, seed: int, patience: float) -> None:
        self.done: list[Trial] = []
        self.histories: list[History] = []
        self.recorder = Recorder(patience)
        self._sites = [
            SitePeers(place, self.recorder, seed, sbi, len(places) == 1) for place in places
        ]
        self._sbi = sbi
        self._random = random.Random(f"steady {seed}")
        self._numbers = itertools.count()
        self._replicas: Sequence[Replica] = ()

    @contextlib.asynccontextmanager
    async def started(self) -> AsyncIterator[dict[str, str]]:
        """Gives the address of each Diameter PCF, by its identity."""
        async with contextlib.AsyncExitStack() as stack:
            for peers in self._sites:
                await stack.enter_async_context(peers.started())
                peers.pcscf.spawn(peers.pcscf.follow(self._ports_at(peers.site)))
            pcfs = (peers.diameter for peers in self._sites)
            yield {pcf.name: f"{pcf.ip}:{pcf.port}" for pcf in pcfs}

    @contextlib.asynccontextmanager
    async def through(
        self, outage: Outage, replicas: Sequence[Replica], redis: Deployment
    ) -> AsyncIterator[None]:
        """The block inflicts the fault, and ends when all is whole again."""
        self._replicas = replicas
        self.histories.append(history := History(outage))
        self.recorder.begin(history, replicas)
        stage = Stage(self._sbi, replicas, history, self._random, self._numbers)
        sessions, calls = Sessions(stage), Calls(stage, self._sites, self.recorder)
        readers = Readers(stage, sessions.sought)
        await self.connected()
        for peers in (readers, sessions, calls):
            await peers.prepare()
        rates: dict[Action, float] = dict.fromkeys(
            (sessions.establish, sessions.release, readers.discover, readers.fetch), RATE
        )
        rates |= dict.fromkeys((calls.set_up, calls.change, calls.hang_up), RATE)
        rates |= {calls.abort: RATE / 10, readers.probe: RATE / 5}
        stop = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            for action, rate in rates.items():
                group.create_task(repeat(action, rate, stop))
            await asyncio.sleep(_BEFORE_SECONDS)
            yield
            quiet = outage.start + max(outage.events.values()) + AFTERMATH_SECONDS
            outage.mark("whole")
            whole = monotonic()
            await asyncio.sleep(_AFTER_SECONDS)
            stop.set()
        await calls.answered()
        await asyncio.sleep(max(0, quiet - monotonic()))
        (orphans, findings), _ = await asyncio.gather(
            _audit_bindings(history, readers, redis, whole + LATE_SECONDS),
            self._audit_calls(calls, whole + LATE_SECONDS),
        )
        outage.mark("judged")
        findings = judge.wrong_answers(history) + findings + self.recorder.findings
        self.done.append(summarize(history, orphans, findings))

    async def connected(self) -> None:
        """Returns once each Diameter peer has its connections."""
        async with asyncio.timeout(_CONNECT_SECONDS):
            for peers in self._sites:
                ports = set(self._ports_at(peers.site)())
                while ports - {link.replica for link in peers.pcscf.links}:
                    await asyncio.sleep(0.05)
                pcf = peers.diameter
                while len(pcf.links) < (1 if pcf.takes_one_connection else len(self._replicas)):
                    await asyncio.sleep(0.05)

    def _ports_at(self, site: str) -> Callable[[], list[int]]:
        return lambda: [replica.diameter_port for replica in at_site(self._replicas, site)]

    async def _audit_calls(self, calls: Calls, deadline: float) -> None:
        """Compares the sessions with the live calls, ends every call, and compares them again."""

        async def compare(until: float) -> None:
            await comes_true(lambda: not calls.differences(), until - monotonic())
            for difference in calls.differences():
                self.recorder.report(difference.kind, difference.subject, difference.detail)

        await compare(deadline)
        await calls.hang_up_all()
        await compare(max(deadline, monotonic() + _HANG_UP_SECONDS))


async def _audit_bindings(
    history: History, readers: Readers, redis: Deployment, deadline: float
) -> tuple[int, list[Finding]]:
    """Returns the number of unavoidable orphans, and the findings."""
    stored: list[Any] = []

    async def in_the_store() -> list[Finding]:
        stored[:] = (await asyncio.to_thread(read_snapshot, redis)).bindings.values()
        return judge.wrong_bindings(history, stored)

    async def by_discovery() -> list[Finding]:
        supis = {binding["supi"] for binding in stored}
        phones = [phone for phone in judge.owed_a_binding(history) if phone.supi in supis]
        return judge.wrong_discoveries(history, await readers.discover_all(phones))

    findings = await _persisting(in_the_store, deadline) + await _persisting(by_discovery, deadline)
    return judge.unavoidable_orphans(history, stored), findings


async def _persisting(
    find: Callable[[], Awaitable[list[Finding]]], deadline: float
) -> list[Finding]:
    while (findings := await find()) and monotonic() < deadline:
        await asyncio.sleep(min(3, deadline - monotonic()))
    return findings
