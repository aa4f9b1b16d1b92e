"""This process's view of each PCF that has N5: how much waits for it, and whether it answers."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from time import monotonic, time
from typing import Any, NoReturn, TypeVar

from nf.diameter import codes
from nf.diameter.load import ORDINARY, Load
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.http.client import ClientError, NewConnectionError
from nf.notifier.delivery import Exchanged, Poster
from nf.notifier.producer import Delivery
from nf.rx.model import N5Health, origin_of
from nf.rx.rules.priority import rank

T = TypeVar("T")

PROBE_SECONDS = 2
"""The pause between two probes of a PCF."""
_REMEMBERED_SECONDS = 600

Outlast = Callable[[asyncio.Task[Any]], None]
"""Lets a request keep its place at the PCF until this task has ended."""


@dataclass(slots=True)
class _Pcf:
    load: Load
    waiting: int = 0
    health: N5Health | None = None
    used: float = field(default_factory=monotonic)


class Pcfs:
    """Limits the requests that wait for each PCF, and notes how each exchange has gone."""

    def __init__(self, settings: DiameterSettings, poster: Poster) -> None:
        self.unanswered = 0
        """How many requests of AFs have been admitted, and have not had their answer."""
        self._settings = settings
        self._poster = poster
        self._pcfs: dict[str, _Pcf] = {}

    def health(self) -> dict[str, N5Health]:
        return {origin: pcf.health for origin, pcf in self._pcfs.items() if pcf.health}

    @contextlib.contextmanager
    def admitted(self, uri: str, request: Message) -> Iterator[Outlast]:
        """Gives a request a place at the PCF of this URI, or raises DiameterError."""
        pcf = self._pcf(uri)
        needed = pcf.load.rank_needed(ahead := pcf.waiting, monotonic())
        if needed > ORDINARY and rank(request) < needed:
            raise DiameterError(codes.TOO_BUSY, "too many requests wait for the PCF")
        began = pcf.used = monotonic()
        tasks: list[asyncio.Task[Any]] = []
        pcf.waiting += 1
        self.unanswered += 1
        try:
            yield tasks.append
        finally:
            self.unanswered -= 1
            pcf.load.note(ahead, monotonic() - began)
            if tasks and not tasks[-1].done():
                pcf.health = N5Health(time(), f"no answer within {self._settings.timeout:g} s")
                tasks[-1].add_done_callback(functools.partial(_leave, pcf))
            else:
                _leave(pcf)

    def exchange(self, request: Delivery, seconds: float) -> Awaitable[Exchanged]:
        """Sends a request as `Poster.exchange` does."""
        return self._noted(request.uri, self._poster.exchange(request, seconds))

    async def probe(self, origin: str) -> float | None:
        """Probes a PCF as `Poster.probe` does."""
        return await self._noted(origin, self._poster.probe(origin, self._settings.timeout))

    async def watch(self) -> NoReturn:
        """Probes the PCFs that have failed until they answer, and forgets those not in use."""
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            for origin, pcf in list(self._pcfs.items()):
                if not pcf.waiting and monotonic() - pcf.used > _REMEMBERED_SECONDS:
                    del self._pcfs[origin]
            failing = [origin for origin, health in self.health().items() if health.problem]
            await asyncio.gather(*map(self.probe, failing), return_exceptions=True)

    async def _noted(self, uri: str, asking: Awaitable[T]) -> T:
        try:
            outcome = await asking
        except NewConnectionError:
            raise
        except ClientError as error:
            self._pcf(uri).health = N5Health(time(), str(error))
            raise
        pcf = self._pcf(uri)
        pcf.health, pcf.used = N5Health(time()), monotonic()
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


def _leave(pcf: _Pcf, _: object = None) -> None:
    pcf.waiting -= 1
