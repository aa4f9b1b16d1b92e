"""This process's view of each PCF that has N5: how much waits for it, and whether it answers."""

import asyncio
import math
from collections.abc import Awaitable
from dataclasses import dataclass, field
from time import monotonic
from typing import NoReturn, TypeVar

from nf.base.clock import time
from nf.diameter import codes
from nf.diameter.load import ORDINARY, Load
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.http.client import ClientError, NewConnectionError
from nf.notifier.poster import Poster
from nf.notifier.producer import Delivery, Exchanged
from nf.rx.model import N5Health, origin_of
from nf.rx.rules.priority import rank
from nf.rx.store.peers import REMEMBERED_SECONDS

T = TypeVar("T")

PROBE_SECONDS = 2
"""The pause between two probes of a PCF."""
STAND_IN = (b"server", b"nf-rx-pcf")
"""The header by which `nf rx pcf` makes itself known, so that it is not missed when it stops."""


@dataclass(slots=True)
class _Pcf:
    load: Load
    waiting: int = 0
    health: N5Health | None = None
    used: float = field(default_factory=monotonic)
    is_stand_in: bool = False


class Admission:
    """The place of an AF's request at a PCF. The work on a request may outlast its answer."""

    __slots__ = ("_ahead", "_began", "_has_answer", "_pcf", "_pcfs", "has_left")

    def __init__(self, pcfs: "Pcfs", pcf: _Pcf) -> None:
        self.has_left = self._has_answer = False
        self._pcfs, self._pcf, self._ahead = pcfs, pcf, pcf.waiting
        self._began = pcf.used = monotonic()
        pcf.waiting += 1
        pcfs.unanswered += 1

    def time_out(self, seconds: float) -> None:
        """Notes that the AF has been refused, because the PCF has not answered in this time."""
        self._pcf.health = N5Health(time(), f"no answer within {seconds:g} s")
        self._note_answer()

    def leave(self) -> None:
        """Gives up the place, unless that has been done."""
        if not self.has_left:
            self.has_left = True
            self._pcf.waiting -= 1
            self._note_answer()

    def _note_answer(self) -> None:
        if not self._has_answer:
            self._has_answer = True
            self._pcfs.unanswered -= 1
            self._pcf.load.note(self._ahead, monotonic() - self._began)


class Pcfs:
    """Limits the requests that wait for each PCF, and notes how each exchange has gone."""

    def __init__(self, settings: DiameterSettings, poster: Poster) -> None:
        self.unanswered = 0
        """How many requests of AFs have been admitted, and have not had their answer."""
        self._settings = settings
        self._poster = poster
        self._pcfs: dict[str, _Pcf] = {}
        self._listed: set[str] = set()
        """The origins in `diameter.fallback`, which are watched whether or not they are used."""
        self.reconfigure(settings)

    def reconfigure(self, settings: DiameterSettings) -> None:
        """Forgets the PCFs that have left `diameter.fallback`. A further use brings one back."""
        before, self._listed = self._listed, set(map(origin_of, settings.fallback_urls))
        for origin in before - self._listed:
            if pcf := self._pcfs.get(origin):
                pcf.used = -math.inf

    def health(self) -> dict[str, N5Health]:
        return {origin: pcf.health for origin, pcf in self._pcfs.items() if pcf.health}

    def admit(self, uri: str, request: Message) -> Admission:
        """Gives a request a place at the PCF of this URI, or raises DiameterError."""
        pcf = self._pcf(uri)
        needed = pcf.load.rank_needed(pcf.waiting, monotonic())
        if needed > ORDINARY and rank(request) < needed:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for the PCF")
        return Admission(self, pcf)

    def exchange(self, request: Delivery, seconds: float) -> Awaitable[Exchanged]:
        """Sends a request as `Poster.exchange` does."""
        return self._noted(request.uri, self._poster.exchange(request, seconds))

    async def probe(self, origin: str, *, is_use: bool = True) -> float | None:
        """Probes a PCF as `Poster.probe` does. Behind an SCP, its health becomes unknown."""
        if self._poster.has_scp:
            self._pcf(origin).health = None
            return None
        probing = self._poster.probe(origin, self._settings.timeout)
        return await self._noted(origin, probing, is_use=is_use)

    async def watch(self) -> NoReturn:
        """Probes the listed, idle or failed PCFs, and forgets the others that are out of use."""
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            for origin, pcf in list(self._pcfs.items()):
                is_wanted = pcf.waiting or origin in self._listed
                if not is_wanted and monotonic() - pcf.used > REMEMBERED_SECONDS:
                    del self._pcfs[origin]
            known = self.health()
            fresh = {o for o, h in known.items() if not h.problem and time() - h.at < PROBE_SECONDS}
            probes = [self.probe(each, is_use=False) for each in {*known, *self._listed} - fresh]
            await asyncio.gather(*probes, return_exceptions=True)

    async def _noted(self, uri: str, asking: Awaitable[T], *, is_use: bool = True) -> T:
        try:
            outcome = await asking
        except NewConnectionError:
            raise
        except ClientError as error:
            pcf = self._pcf(uri)
            is_missed = is_use or not pcf.is_stand_in or origin_of(uri) in self._listed
            pcf.health = N5Health(time(), str(error)) if is_missed else None
            pcf.is_stand_in = False
            raise
        pcf = self._pcf(uri)
        pcf.health = N5Health(time())
        if isinstance(outcome, Exchanged) and STAND_IN in outcome.reply.headers:
            pcf.is_stand_in = True
        if is_use:
            pcf.used = monotonic()
        return outcome

    def _pcf(self, uri: str) -> _Pcf:
        if not (pcf := self._pcfs.get(origin := origin_of(uri))):
            settings = self._settings
            idle = (name for name, each in self._pcfs.items() if not each.waiting)
            if len(self._pcfs) >= settings.max_peers:
                # Bindings may name any number of PCFs.
                self._pcfs.pop(next(idle, ""), None)
            pcf = self._pcfs[origin] = _Pcf(Load(settings.max_in_flight // 2, settings.timeout))
        return pcf
