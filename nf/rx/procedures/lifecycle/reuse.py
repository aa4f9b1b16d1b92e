"""An AAR whose Session-Id has a route already, though it may not be about that session."""

import asyncio
import contextlib
import functools
from time import monotonic

from nf.base.clock import time
from nf.bsf.lookup import AmbiguousError, BindingLookup, Match
from nf.diameter import codes
from nf.diameter.message import DiameterError
from nf.diameter.settings import as_identity
from nf.events.model import Failure
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.duties import Duties
from nf.rx.rules import avps, lifecycle
from nf.rx.rules.forwarding import FirstAar, unknown_session
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.ue import is_same_ue, signature
from nf.rx.store.lists import Between
from nf.store.errors import MissError, OutageError
from nf.store.steps import Steps, complete

_POLL_SECONDS = 0.02
_MOST_INTRUDERS = 8


class Reuse:
    """Keeps an AAR for one UE away from another UE's session."""

    def __init__(
        self, book: SessionBook, bindings: BindingLookup, duties: Duties, timeout: float
    ) -> None:
        self._book = book
        self._bindings = bindings
        self._duties = duties
        self._timeout = timeout

    def makes_way(self, aar: FirstAar, route: Route, request_type: int | None) -> Steps[bool]:
        """Whether the AAR begins a new session. If so, the old route has been removed.

        That is so if the old session is over. If it is live and another UE's, the AAR is refused.
        """
        restarted = aar.af == route.af and 0 < route.af_state < aar.af_state
        # An initial request that is no copy may be for another UE that now has the same address.
        is_fresh = (
            request_type == avps.INITIAL_REQUEST and not aar.request.flags & codes.RETRANSMITTED
        )
        is_other, match = False, None
        if route.ue and not restarted and (is_fresh or signature(aar.request) != route.named):
            try:
                match = yield from self._find(aar)
                is_other = not is_same_ue(route.ue, aar.ue, match.ue if match else None)
            except OutageError:
                if is_fresh or not is_same_ue(route.ue, aar.ue, None):
                    raise
        if is_other and not (route.ending or route.ended):
            aar.request.event.ue = match.ue if match else None
            # An older release's proxied route names only the peer that its AF's requests came from.
            is_elsewhere = aar.via != route.via and not self._book.redirects
            knows_owner = route.af or route.translation or is_elsewhere
            if knows_owner and aar.af not in (route.af_name, *route.intruders):
                intruders = (*route.intruders, aar.af)[-_MOST_INTRUDERS:]
                yield self._book.routes.amend(aar.name, route, intruders=intruders)
            raise lifecycle.reused()
        # The route of an STR that was not served names no UE and shows no restart.
        is_over = route.ending and (
            lifecycle.may_begin_again(route.ending) or (is_fresh and not route.ue)
        )
        may_begin = restarted or is_other or is_over
        if not may_begin or request_type == avps.UPDATE_REQUEST:
            if restarted:
                raise unknown_session()
            return False
        try:
            yield self._remove(aar, route)
        except OutageError:
            yield self._remove_in_outage(aar, route)
        return True

    def _find(self, aar: FirstAar) -> Steps[Match | None]:
        with contextlib.suppress(AmbiguousError):
            return (yield from self._bindings.find(aar.ue)) or None
        return None

    async def _remove(self, aar: FirstAar, route: Route) -> None:
        """Removes the route of a session that is over, and sees to it that its PCF is told."""
        book, name = self._book, aar.name
        if not route.ending:
            await book.end_same(name, route, Reason.AF_RESTARTED)
        deadline = monotonic() + self._timeout
        while (old := await book.routes.get(name)) and old.nonce == route.nonce:
            if not (old.ending and old.ending.owes_pcf):
                break
            if old.pcf and not await self._may_go_to(aar, old.pcf):
                await book.add_stray(old, old.ending.reason)
                break
            # The PCF must have had the STR before the AAR, since the two share their Session-Id.
            pause = await self._duties.tell_pcf(name, Between(b"", old.pcf_name))
            if pause and monotonic() > deadline:
                raise _still_in_use()
            if pause:
                await asyncio.sleep(_POLL_SECONDS)
        if old and old.nonce == route.nonce:
            await book.routes.retract(name, old)
            book.unlist(name, old)

    async def _remove_in_outage(self, aar: FirstAar, route: Route) -> None:
        """Like `_remove`, but it goes by the route as last known, and its writes are held."""
        book = self._book
        old = route if route.ending else lifecycle.ended(route, Reason.AF_RESTARTED, time())
        if old and (ending := old.ending) and ending.owes_pcf:
            if old.pcf and not await self._may_go_to(aar, old.pcf):
                book.defer(functools.partial(book.add_stray, old, ending.reason))
            elif await self._duties.end_at_pcf(aar.name, old, ending):
                raise _still_in_use()
        await book.routes.retract(aar.name, route)
        book.unlist(aar.name, route)

    async def _may_go_to(self, aar: FirstAar, pcf: bytes) -> bool:
        match = None
        with contextlib.suppress(MissError):
            match = await complete(self._find(aar))
        return not match or as_identity(match.pcf_diam_host) == pcf


def _still_in_use() -> DiameterError:
    reason = "the PCF still has an earlier session with this Session-Id"
    return DiameterError(codes.UNABLE_TO_DELIVER, reason, failure=Failure.SESSION_ID_IN_USE)
