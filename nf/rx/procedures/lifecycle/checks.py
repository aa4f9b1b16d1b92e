"""Finding the live sessions that one of their peers no longer has, or whose time is up."""

import asyncio
import contextlib
import functools
from collections.abc import Sequence

from nf.base.clock import time
from nf.diameter.settings import DiameterSettings
from nf.http.client import ClientError
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.duties import in_window
from nf.rx.procedures.n5.ownership import Ownership
from nf.rx.procedures.n5.pcfs import PROBE_SECONDS, Pcfs
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.procedures.relay.directory import Directory
from nf.rx.rules import lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.store.lists import Between
from nf.rx.store.peers import PeerRecords, Restart
from nf.rx.store.routes import MARGIN_SECONDS

_BATCH = 256
_RETRY_SECONDS = 2
_RECHECK_SECONDS = 30
# By then each worker has probed its connections to a restarted peer, and has said which failed.
_PROBED_SECONDS = 8
_RECONNECT_SECONDS = 3


class Checks:
    """Each method ends the sessions that it finds, and may be cut short and repeated."""

    def __init__(
        self,
        settings: DiameterSettings,
        book: SessionBook,
        records: PeerRecords,
        *,
        directory: Directory,
        translated: TranslatedSessions,
        pcfs: Pcfs,
        ownership: Ownership,
    ) -> None:
        self._timeout = settings.timeout
        self._book = book
        self._records = records
        self._directory = directory
        self._translated = translated
        self._pcfs = pcfs
        self._ownership = ownership
        self._next_full_check: dict[bytes, float] = {}

    async def review_due(self, between: Between) -> None:
        """Looks at each session of a list whose time has come."""
        while names := await self._book.lists.due(between, _BATCH):
            await asyncio.gather(*(self._review(between, name) for name in names))

    async def after_restart(self, restart: Restart) -> None:
        """Ends the sessions that a Diameter peer had before it restarted (RFC 6733 clause 8.6)."""
        peer, new = restart.peer, restart.state
        # The first AARs that were under way must have had their outcome.
        await asyncio.sleep(self._timeout + 0.5)
        checked, deadline = None, time() + _PROBED_SECONDS
        seen: dict[int, float] = {}
        while True:
            answering = {each for each in await self._directory.states_of(peer) if 0 < each < new}
            seen |= dict.fromkeys(answering, time())
            running = {state for state, at in seen.items() if time() - at < _RECONNECT_SECONDS}
            if running != checked:
                checked = running
                async for routes in self._book.live(lambda between: peer in between):
                    ends = (self._end_if_lost(*each, restart, running) for each in routes.items())
                    await asyncio.gather(*ends)
            if not running or (time() > deadline and running == answering):
                await self._records.finish_restart(restart)
                return
            await asyncio.sleep(0.5)

    async def watch_n5(self, pcf: bytes, lists: Sequence[Between]) -> None:
        """Probes a PCF with N5. If it may have restarted, finds the sessions that it has lost."""
        firsts = [name for between in lists for name in await self._book.lists.first(between)]
        with contextlib.suppress(ClientError):
            if firsts:
                await self._check_n5(pcf, firsts)
        await asyncio.sleep(PROBE_SECONDS)

    async def _check_n5(self, pcf: bytes, firsts: Sequence[bytes]) -> None:
        connected = await self._pcfs.probe(pcf.decode())
        began, checked = time(), await self._records.n5_checked(pcf)
        # Over HTTP/1.1 or through an SCP, the connection says nothing of a restart.
        if (connected or began - _RECHECK_SECONDS) <= checked:
            return
        is_held = functools.partial(self._is_held, connected or began)
        # Some PCFs close every idle connection, so between two full checks a sample must do.
        if began < self._next_full_check.get(pcf, 0):
            sample = {name: await self._book.routes.get(name) for name in firsts}
            if all([await is_held(name, route) for name, route in sample.items() if route]):
                if not connected:
                    await self._records.note_n5_checked(pcf, began)
                return
        async for routes in self._book.live(lambda between: between.pcf == pcf):
            await in_window(routes, is_held)
        pause = max(_RECHECK_SECONDS, 50 * (time() - began))
        later = {each: at for each, at in self._next_full_check.items() if at > began}
        self._next_full_check = later | {pcf: time() + pause}
        await self._records.note_n5_checked(pcf, began)

    async def _is_held(self, connected: float, name: bytes, route: Route) -> bool:
        """Whether a PCF still has a translated session, which is aborted if not."""
        if not (route.translation and route.is_live):
            return True
        self._book.routes.check_settled(name)
        session = await self._translated.at_pcf(route.translation)
        if session and await self._ownership.holds(session, connected, self._timeout):
            return True
        if session:
            await self._translated.deleted(route.translation)
        await self._translated.lose(name, route)
        return False

    async def _review(self, between: Between, name: bytes) -> None:
        book = self._book
        route, left = await book.routes.with_time_left(name)
        if not (route and route.is_live and between == (route.af_name, route.pcf_name)):
            await book.lists.remove(between, name)
            return
        idle = min(time() - route.since, book.lifetime + 2 * MARGIN_SECONDS - left)
        remaining = min(lifecycle.life_of(route, book.lifetime) - idle, left - MARGIN_SECONDS / 2)
        if remaining < 0.01 and (route.af or route.translation):
            await book.end_same(name, route, Reason.EXPIRED)
            remaining = _RETRY_SECONDS
        elif remaining < 0.01:
            # This may be a redirected session, whose route lapses while it lives.
            remaining = left + 1
        elif route.translation and not await self._translated.at_pcf(route.translation):
            # A worker may have stopped while it was replacing the application session.
            await self._translated.lose(name, route)
            remaining = _RETRY_SECONDS
        await book.lists.postpone(between, name, time() + remaining)

    async def _end_if_lost(
        self, name: bytes, route: Route, restart: Restart, running: set[int]
    ) -> None:
        is_af = route.af_name == restart.peer
        state = route.af_state if is_af else route.pcf_state
        if lifecycle.predates(route, state, restart.state, restart.at, running):
            reason = Reason.AF_RESTARTED if is_af else Reason.PCF_RESTARTED
            await self._book.end_same(name, route, reason)
        elif is_af and not state and restart.at:
            # An older release has opened the session, perhaps only after the restart.
            await self._records.request_audit(restart.peer)
