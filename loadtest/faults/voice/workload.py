"""The voice calls of one run: their peers' faults, and the comparison of calls with sessions."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from time import monotonic

from loadtest.faults.caller import Caller
from loadtest.faults.voice.judge import Judge, Period
from loadtest.faults.voice.peers import PeerFault, Peers, inflict
from loadtest.faults.voice.phones import Phones
from loadtest.faults.workload import AFTERMATH_SECONDS, Finding, comes_true

_RESUME_SECONDS = 25
_HEALTHY_SECONDS = 1.0
_CONVERGENCE_SECONDS = 60


@dataclass(frozen=True, slots=True)
class Comparison:
    """What the two sides held when they were compared."""

    live_calls: int
    sessions: int
    unknowable: int
    """The sessions among those whose 201 is proved to have been lost."""


class Voice:
    """Runs the calls through the faults. `judge` has the findings."""

    def __init__(self, caller: Caller, seed: int) -> None:
        self.judge = Judge()
        self.peers = Peers(self.judge, seed, caller)
        self.comparisons: list[Comparison] = []
        self._phones = Phones(self.peers, self.judge, seed, caller)
        self._seed = seed
        self._disturbed = 0.0
        """When the latest fault ended."""
        self._quiet_at = 0.0
        """When nf should have done all that it does by itself after that fault."""
        self._has_called = False

    @property
    def calls(self) -> dict[str, tuple[int, int]]:
        """The calls that were attempted and those that failed, by phase."""
        return {phase: (n, self.judge.failed[phase]) for phase, n in self.judge.attempted.items()}

    @contextlib.asynccontextmanager
    async def flowing(self) -> AsyncIterator[None]:
        self._has_called = True
        await comes_true(self.peers.are_connected, _RESUME_SECONDS)
        async with self._phones.calling():
            yield

    @contextlib.contextmanager
    def disturbed(self, *, by_kill: bool) -> Iterator[None]:
        """Marks a fault of nf or of its store, in which calls may fail."""
        period = Period(monotonic())
        if by_kill:
            self.judge.kills.append(period)
        yield
        self._disturbed = period.end = monotonic()
        self._quiet_at = monotonic() + AFTERMATH_SECONDS

    async def suffer(self, fault: PeerFault, turn: int) -> None:
        """Takes one peer through a fault, while the calls flow, and until they all succeed again.

        A restarted P-CSCF is healthy once it has connected. Any other victim is healthy once an AAR
        has succeeded on every path.
        """
        await self._resumed(f"before {fault}")
        victim = self.peers.victim(fault, self._seed + turn)
        strict, trouble = Period(monotonic()), Period(monotonic())
        self.judge.peer_faults.append(strict)
        self.judge.troubles.append((victim.name, trouble))
        await inflict(fault, victim)
        if fault == "restart-pcscf":
            await comes_true(self.peers.are_connected, _RESUME_SECONDS)
            trouble.end = monotonic()
        self._disturbed = monotonic()
        if await self._resumed(f"after {fault} of {victim.name}"):
            trouble.end = min(trouble.end, monotonic())
        self._quiet_at = monotonic() + AFTERMATH_SECONDS
        await asyncio.sleep(_HEALTHY_SECONDS)
        strict.end = monotonic()

    async def compare_and_hang_up(self) -> None:
        """Compares the sessions with the live calls, ends every call, and compares them again."""
        if not self._has_called:
            return
        self._has_called = False
        await asyncio.sleep(max(0, self._quiet_at - monotonic()))
        await self._compare()
        sessions = self.peers.sessions
        unknowable = sum(map(self.judge.is_unknowable, sessions))
        self.comparisons.append(Comparison(len(self.peers.live_calls), len(sessions), unknowable))
        await self._phones.hang_up_all()
        await self._compare()

    async def _compare(self) -> None:
        judge, peers = self.judge, self.peers
        await comes_true(
            lambda: not judge.differences(peers.live_calls, peers.sessions), _CONVERGENCE_SECONDS
        )
        for difference in judge.differences(peers.live_calls, peers.sessions):
            judge.report(difference.kind, difference.subject, difference.detail)

    async def _resumed(self, when: str) -> bool:
        """Waits for an AAR to succeed on every path. A path where none does is a finding."""

        def failing() -> set[str]:
            paths = self.peers.paths
            return {f"{p[0]} to {p[2]}" for p in paths if not self.judge.works(p, self._disturbed)}

        if not (resumed := await comes_true(lambda: not failing(), _RESUME_SECONDS)):
            detail = f"calls from {', '.join(sorted(failing()))} did not resume {when}"
            self.judge.findings.append(Finding("call", detail))
        return resumed
