"""The phones, which set up, change and hang up calls at a steady rate."""

import asyncio
import contextlib
import itertools
import math
import random
from collections.abc import AsyncIterator
from time import monotonic

from loadtest.faults.caller import Caller, UnansweredError
from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.judge import Judge
from loadtest.faults.voice.pcf import Pcf
from loadtest.faults.voice.pcscf import Pcscf
from loadtest.faults.voice.peers import Peers
from loadtest.paths import BINDINGS

_STEP_SECONDS = 0.07
_ABORTS_PER_STEP = 0.06
_FIRST_CALLS = 48
# The share of the calls that last for a few seconds, and of those that last for up to a minute.
_BRIEF, _LONG = 0.75, 0.17


class Phones:
    """Some calls are never changed or hung up, so that no request of theirs can mend anything."""

    def __init__(self, peers: Peers, judge: Judge, seed: int, caller: Caller) -> None:
        self._peers = peers
        self._judge = judge
        self._caller = caller
        self._random = random.Random(f"calls {seed}")
        self._numbers = itertools.count()
        self._pairs = itertools.cycle(itertools.product(peers.pcscfs, peers.pcfs))
        self._ends: dict[Call, float] = {}
        """When each call is to be hung up, unless it is one of those that last."""

    @contextlib.asynccontextmanager
    async def calling(self) -> AsyncIterator[None]:
        """Keeps calls coming. At the end, it waits for each request that is under way."""
        stop = asyncio.Event()

        async def work() -> None:
            while not stop.is_set():
                group.create_task(self._set_up(self._duration()))
                if self._random.random() < _ABORTS_PER_STEP:
                    group.create_task(self._abort_one())
                for pcscf in self._peers.pcscfs:
                    self._continue_calls(pcscf)
                await asyncio.sleep(_STEP_SECONDS)

        async with asyncio.TaskGroup() as group:
            if not self._peers.live_calls:
                await asyncio.gather(*(self._set_up(math.inf) for _ in range(_FIRST_CALLS)))
            group.create_task(work())
            yield
            stop.set()
        await self._answered()

    async def hang_up_all(self) -> None:
        for pcscf in self._peers.pcscfs:
            while pcscf.calls:
                pcscf.hang_up(next(iter(pcscf.calls.values())))
                await asyncio.sleep(0.002)
        await self._answered()

    async def _answered(self) -> None:
        while any(pcscf.awaited for pcscf in self._peers.pcscfs):
            await asyncio.sleep(0.02)

    def _duration(self) -> float:
        if (kind := self._random.random()) < _BRIEF:
            return self._random.uniform(0.2, 4)
        return self._random.uniform(4, 60) if kind < _BRIEF + _LONG else math.inf

    async def _set_up(self, seconds: float) -> None:
        pcscf, pcf = next(self._pairs)
        call = Call(next(self._numbers), pcscf.name, pcf.name)
        if pcscf.runs and await self._register(call, pcf) and pcscf.runs:
            self._judge.attempted[self._judge.phase] += 1
            pcscf.set_up(call)
            if seconds < math.inf:
                self._ends[call] = monotonic() + seconds

    async def _register(self, call: Call, pcf: Pcf) -> bool:
        """Gives the call's UE a PDU session and a binding. A UE without a binding does not call."""
        pcf.attach(call)
        body = {
            "supi": f"imsi-00104{call.number:010}",
            "gpsi": f"msisdn-1557{call.number:07}",
            "ipv4Addr": call.ue,
            "dnn": "ims",
            "snssai": {"sst": 1},
            "pcfId": f"{self._peers.pcfs.index(pcf):08}-0000-4000-8000-000000000002",
            **pcf.address,
        }
        sent = monotonic()
        try:
            if (status := (await self._caller.call("POST", BINDINGS, body)).status) == 201:
                return True
            outcome = str(status)
        except UnansweredError as error:
            outcome = str(error)
        self._judge.request_failed(call, sent, f"a registration failed ({outcome})")
        return False

    def _continue_calls(self, pcscf: Pcscf) -> None:
        """Hangs up the calls that are due, and perhaps changes one of the others."""
        if not pcscf.runs:
            return
        idle = [call for call in pcscf.calls.values() if call in self._ends and not call.busy]
        for call in idle:
            if self._ends[call] < monotonic():
                pcscf.hang_up(call)
        if idle and (call := self._random.choice(idle)).state == "live":
            pcscf.modify(call)

    async def _abort_one(self) -> None:
        """Has a PCF ask for the end of a live call. An ASR for an orphan would give it away."""
        pcf = self._random.choice(self._peers.pcfs)
        live = [
            (key, call)
            for key, session in pcf.sessions.items()
            if session.has_media and (call := session.call)
            if call.state == "live" and not call.cause
        ]
        if live and pcf.runs:
            await pcf.abort(*self._random.choice(live))
