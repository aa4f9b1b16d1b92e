"""Telling the peers of the sessions that have ended: an ASR to the AF, and the end at the PCF."""

import asyncio
import contextlib
from time import time

from nf.diameter import codes
from nf.diameter.message import DiameterError, UnansweredError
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

_BATCH = 128
_REST_SECONDS = 1
# A PCF that works on several requests at once may answer our STR before the AAR that it is about.
_OVERTAKING_SECONDS = 30
_SILENT_AF_SECONDS = 10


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

    async def work_off(self, owed: Between) -> None:
        """Tells one peer all that is due. After a failure, the peer gets a rest."""
        failed = False

        async def work(names: list[bytes]) -> None:
            nonlocal failed
            while names and not failed:
                name = names.pop()
                tell = self._tell_af if owed.af else self.tell_pcf
                pause = await tell(name, owed)
                failed = failed or pause == 0
                # A session that is done with has left the list, unless it has ended once more.
                await self._book.lists.postpone(owed, name, time() + (pause or _REST_SECONDS))

        while not failed and (names := await self._book.lists.due(owed, _BATCH)):
            names.reverse()
            await asyncio.gather(*(work(names) for _ in range(WINDOW)))
        if failed:
            await asyncio.sleep(_REST_SECONDS)

    async def tell_pcf(self, name: bytes, owed: Between) -> float | None:
        """Ends a session at its PCF. Gives None if that is done, and 0 if the PCF has failed.

        Any other result is the seconds after which to try again.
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
                return None
            if route.translation:
                await self._translated.end(name, route)
            elif (pause := await self._terminate(name, route, ending)) is not None:
                return pause
            await self._book.told(name, route, pcf=True)
            return None
        finally:
            await lease.release()

    async def _terminate(self, name: bytes, route: Route, ending: Ending) -> float | None:
        if name == stray_name(route.session_id, route.pcf):
            own = await self._book.routes.get(name_for(route.session_id))
            if own and own.is_live and own.pcf == route.pcf:
                # The Session-Id is in use at that PCF again, unless this AAR fails too.
                is_settled = time() - own.since > self._timeout + 2 and not own.provisional
                return None if is_settled else _REST_SECONDS
        try:
            result = (await self._requests.terminate(route, ending)).result
        except DiameterError:
            return 0
        may_overtake = ending.reason == Reason.UNANSWERED and result // 1000 != 2
        if may_overtake and time() - ending.since < _OVERTAKING_SECONDS:
            return UNANSWERED_SECONDS
        return None if lifecycle.is_final(result) else 0

    async def _tell_af(self, name: bytes, owed: Between) -> float | None:
        route = await self._book.routes.get(name)
        if not (route and (ending := route.ending) and ending.owes_af):
            await self._book.lists.remove(owed, name)
            return None
        result = codes.UNABLE_TO_DELIVER
        with contextlib.suppress(DiameterError):
            try:
                abort = lifecycle.abort(route, ending)
                result = (await self._requests.ask_af(route, codes.ABORT_SESSION, abort)).result
            except UnansweredError:
                # An AF that answers our probes has had the ASR, and is one that never answers it.
                is_repeated = time() - ending.since > _SILENT_AF_SECONDS
                if is_repeated and await self._requests.is_answering(route.via):
                    result = codes.SUCCESS
        if not lifecycle.is_final(result):
            return 0
        await self._book.told(name, route, af=True)
        if result == codes.UNKNOWN_SESSION_ID:
            await self._book.end_same(name, route, Reason.AF_FORGOT)
        return None
