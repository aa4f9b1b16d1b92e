"""Telling the peers of the sessions that have ended: an ASR to the AF, and the end at the PCF."""

import asyncio
from collections.abc import Awaitable, Callable

from nf.base.clock import time
from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.settings import DiameterSettings
from nf.rx.model import Ending, Route
from nf.rx.procedures.lifecycle.book import SessionBook, stray_name
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.procedures.relay.own_requests import OwnRequests
from nf.rx.rules import lifecycle
from nf.rx.rules.lifecycle import UNANSWERED_SECONDS, Reason
from nf.rx.store.keys import name_for
from nf.rx.store.lists import Between

WINDOW = 8
"""How many requests in the background may wait for one peer, so that its calls hardly notice."""

_BATCH = 512
_REST_SECONDS = 1
# A PCF that works on several requests at once may answer our STR before the AAR that it is about.
_OVERTAKING_SECONDS = 30
_SILENT_AF_SECONDS = 10
# Some AFs send no ASA, so an ASR keeps its place in the window only for this long.
_ASA_SECONDS = 0.1


class Duties:
    """Works off what each peer is owed. `name` is the digest of a Session-Id, or a stray's name."""

    def __init__(
        self,
        settings: DiameterSettings,
        book: SessionBook,
        translated: TranslatedSessions,
        requests: OwnRequests,
    ) -> None:
        self._timeout = settings.timeout
        self._book = book
        self._translated = translated
        self._requests = requests
        self._tasks: set[asyncio.Task[None]] = set()

    async def work_off(self, owed: Between) -> None:
        """Tells one peer all that is due. After a failure, the peer gets a rest."""
        window, failed = asyncio.Semaphore(WINDOW), False
        tell, hold = (self._tell_af, _ASA_SECONDS) if owed.af else (self.tell_pcf, None)

        async def settle(name: bytes) -> None:
            nonlocal failed
            try:
                pause = await tell(name, owed)
            except DiameterError:
                failed, pause = True, 0
            # A session that is done with has left the list, unless it has ended once more.
            await self._book.lists.postpone(owed, name, time() + (pause or _REST_SECONDS))

        async def in_turn(name: bytes) -> None:
            async with window:
                if failed:
                    return
                await asyncio.wait([settling := spawn(settle(name), self._tasks)], timeout=hold)
            await settling

        while not failed and (names := await self._book.lists.due(owed, _BATCH)):
            await asyncio.gather(*map(in_turn, names))
        if failed:
            await asyncio.sleep(_REST_SECONDS)

    async def tell_pcf(self, name: bytes, owed: Between) -> float:
        """Ends a session at its PCF. Gives 0 if that is done, or the seconds until the next try.

        Raises DiameterError if the PCF fails.
        """
        # An AAR that reuses the Session-Id must not be overtaken by this STR.
        lease = self._book.routes.update_lease(name)
        if not await lease.take(self._timeout + 2, 0):
            return _REST_SECONDS
        try:
            route = await self._book.routes.get(name)
            ending = route.ending if route and route.pcf_name == owed.pcf else None
            if route and route.translation and route.translation.phase == "aborted" and not ending:
                # An older release has rewritten the route, and has left the ending out.
                await self._translated.end(name, route)
            if not (route and ending and ending.owes_pcf):
                await self._book.lists.remove(owed, name)
                return 0
            if pause := await self.end_at_pcf(name, route, ending):
                return pause
            await self._book.told(name, route, pcf=True)
            return 0
        finally:
            await lease.release()

    async def end_at_pcf(self, name: bytes, route: Route, ending: Ending) -> float:
        """Like `tell_pcf`, but it takes no lease, and does not note that the PCF knows."""
        if route.translation:
            await self._translated.end(name, route)
            return 0
        if name == stray_name(route.session_id, route.pcf):
            own = await self._book.routes.get(name_for(route.session_id))
            if own and own.is_live and own.pcf == route.pcf:
                # The Session-Id is in use at that PCF again, unless this AAR fails too.
                is_settled = time() - own.since > self._timeout + 2 and not own.provisional
                return 0 if is_settled else _REST_SECONDS
        result = _final(await self._requests.terminate(route, ending))
        may_overtake = ending.reason == Reason.UNANSWERED and result // 1000 != 2
        is_recent = time() - ending.since < _OVERTAKING_SECONDS
        return UNANSWERED_SECONDS if may_overtake and is_recent else 0

    async def _tell_af(self, name: bytes, owed: Between) -> float:
        route = await self._book.routes.get(name)
        if not (route and (ending := route.ending) and ending.owes_af):
            await self._book.lists.remove(owed, name)
            return 0
        try:
            abort = lifecycle.abort(route, ending)
            result = _final(await self._requests.ask_af(route, codes.ABORT_SESSION, abort))
        except UnansweredError:
            if not await self._requests.is_answering(route.via):
                raise
            # An AF that answers our probes has had the ASR, and may be one that answers none.
            if time() - ending.since < _SILENT_AF_SECONDS:
                return _SILENT_AF_SECONDS / 2
            result = codes.SUCCESS
        await self._book.told(name, route, af=True)
        if result == codes.UNKNOWN_SESSION_ID:
            await self._book.end_same(name, route, Reason.AF_FORGOT)
        return 0


async def in_window(
    routes: dict[bytes, Route], act: Callable[[bytes, Route], Awaitable[object]]
) -> None:
    """Acts on each session, a window at a time, the oldest first. The first failure ends it."""
    waiting = sorted(routes.items(), key=lambda each: -each[1].since)

    async def work() -> None:
        try:
            while waiting:
                await act(*waiting.pop())
        finally:
            waiting.clear()

    if waiting:
        # The outcome for one session may spare the others their question.
        await act(*waiting.pop())
    await asyncio.gather(*(work() for _ in range(WINDOW)))


def _final(answer: Message) -> int:
    """The result of a peer that has dealt with our request. Any other raises DiameterError."""
    if not lifecycle.is_final(answer.result):
        raise DiameterError(codes.UNABLE_TO_DELIVER, f"the peer answered {answer.result}")
    return answer.result
