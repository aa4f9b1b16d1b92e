"""Calls at a steady rate, half of them proxied and half translated."""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic

from loadtest.faults.steady.sbi import at_site
from loadtest.faults.steady.sessions import new_binding, register
from loadtest.faults.steady.stage import SETTLED_SECONDS, Stage, in_batches
from loadtest.faults.steady.voice import Recorder, SitePeers
from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.judge import Difference
from loadtest.faults.voice.pcf import Pcf
from loadtest.faults.voice.pcscf import Pcscf

# Enough for the calls of an outage in which no registration is acknowledged.
_CALLERS = 300
_FIRST_CALLS = 36
# The share of the calls that last for a few seconds, and of those that may outlast an outage.
_BRIEF, _LONG = 0.75, 0.22
_NEWCOMERS = 0.1


@dataclass(slots=True)
class _Line:
    """The way from a P-CSCF to one PCF, and the phones that take it."""

    site: str
    pcscf: Pcscf
    pcf: Pcf
    idle: deque[tuple[float, str]] = field(default_factory=deque)
    """The address of each phone that is free to call, and since when."""


class Calls:
    """A phone calls again only if all went well with its last call."""

    def __init__(self, stage: Stage, sites: Sequence[SitePeers], recorder: Recorder) -> None:
        self._stage = stage
        self._random = stage.random
        self._recorder = recorder
        self._lines = [_Line(each.site, each.pcscf, pcf) for each in sites for pcf in each.pcfs]
        self._turns = itertools.cycle(self._lines)
        self._calls: dict[Call, _Line] = {}
        self._ends: dict[Call, float] = {}

    async def prepare(self) -> None:
        await in_batches(self._register(next(self._turns)) for _ in range(_CALLERS))
        await asyncio.sleep(SETTLED_SECONDS)
        for _ in range(_FIRST_CALLS):
            self._dial(next(self._turns), self._random.uniform(4, 25))
            await asyncio.sleep(0.01)

    async def set_up(self) -> None:
        if not self._runs(line := next(self._turns)):
            return
        self._dial(line, self._duration())
        if len(line.idle) < _CALLERS / len(self._lines) / 3 or self._random.random() < _NEWCOMERS:
            await self._register(line)

    async def change(self) -> None:
        if changeable := [call for call in self._steady() if self._ends[call] < math.inf]:
            call = self._random.choice(changeable)
            self._calls[call].pcscf.modify(call)

    async def hang_up(self) -> None:
        """Ends the calls that are due, and frees the phones whose calls are over."""
        for call in self._steady():
            if self._ends[call] < monotonic():
                self._calls[call].pcscf.hang_up(call)
        served = {session.call for line in self._lines for session in line.pcf.sessions.values()}
        for call in [each for each in self._calls if each.state == "over" and each not in served]:
            line = self._calls.pop(call)
            if call not in self._recorder.troubled:
                line.idle.append((monotonic(), call.ue))

    async def abort(self) -> None:
        if steady := self._steady():
            pcf = self._calls[call := self._random.choice(steady)].pcf
            keys = [key for key, each in pcf.sessions.items() if each.call is call]
            if keys:
                await pcf.abort(keys[0], call)

    async def hang_up_all(self) -> None:
        for call, line in list(self._calls.items()):
            if call.state != "over":
                line.pcscf.hang_up(call)
                await asyncio.sleep(0.005)
        await self.answered()

    async def answered(self) -> None:
        while any(line.pcscf.awaited for line in self._lines):
            await asyncio.sleep(0.02)

    def differences(self) -> list[Difference]:
        live = [call for call in self._calls if call.state == "live"]
        sessions = [each for line in self._lines for each in line.pcf.sessions.values()]
        return self._recorder.differences(live, sessions)

    def _dial(self, line: _Line, seconds: float) -> None:
        """Takes the phone that has waited longest, or now and then one of the latest."""
        settled = [each for each in line.idle if monotonic() - each[0] > SETTLED_SECONDS]
        if not settled:
            return
        line.idle.remove(phone := settled[-1 if self._random.random() < 0.2 else 0])
        call = Call(next(self._stage.numbers), line.pcscf.name, line.pcf.name, address=phone[1])
        self._calls[call], self._ends[call] = line, monotonic() + seconds
        line.pcf.attach(call)
        line.pcscf.set_up(call)

    async def _register(self, line: _Line) -> None:
        stage = self._stage
        binding = new_binding(next(stage.numbers), "ims", line.pcf.address)
        replica = self._random.choice(at_site(stage.replicas, line.site))
        if (await register(stage, replica, binding)).location:
            line.idle.append((monotonic(), binding["ipv4Addr"]))

    def _steady(self) -> list[Call]:
        """The live calls that await no answer and no abort."""
        return [
            call
            for call, line in self._calls.items()
            if call.state == "live" and not (call.busy or call.cause) and self._runs(line)
        ]

    def _runs(self, line: _Line) -> bool:
        return not self._stage.history.outage.silences(line.site)

    def _duration(self) -> float:
        if (kind := self._random.random()) < _BRIEF:
            return self._random.uniform(0.2, 4)
        return self._random.uniform(4, 20) if kind < _BRIEF + _LONG else math.inf
