"""What a worker sees of a session's requests that ends the session. No request waits for this."""

import asyncio
import contextlib
import functools

from msgspec.structs import replace

from nf.base.clock import time
from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, identity
from nf.rx import metrics
from nf.rx.model import Ending, Route
from nf.rx.procedures.lifecycle.book import SessionBook, stray_name
from nf.rx.procedures.relay.own_requests import OwnRequests
from nf.rx.rules import forwarding, lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.store.keys import name_for
from nf.rx.store.peers import PeerRecords
from nf.store.steps import start

# By then, a process that has passed an STR on has removed its route.
_FORGETTING_SECONDS = 0.5


class Endings:
    """Records each end, at once or when the store is back. `name` is the digest of a Session-Id."""

    def __init__(
        self,
        book: SessionBook,
        records: PeerRecords,
        requests: OwnRequests,
        timeout: float,
    ) -> None:
        self._requests = requests
        self._timeout = timeout
        self._tasks: set[asyncio.Task[None]] = set()
        self._book = book
        self._records = records
        self.defer = book.defer
        self.suspects: dict[bytes, Route] = {}
        """The sessions that an AAR may have opened again. A further STR takes a session out."""

    def end(self, name: bytes, route: Route, reason: Reason, abort_cause: int = 0) -> None:
        self.defer(functools.partial(self._book.end_same, name, route, reason, abort_cause))

    def stray(self, route: Route, reason: Reason) -> None:
        self.defer(functools.partial(self._book.add_stray, route, reason))

    def forget_stray(self, route: Route) -> None:
        self._book.forget(stray_name(route.session_id, route.pcf), route)

    def aborted(self, name: bytes, pcf: bytes, abort_cause: int) -> None:
        """Takes a peer's ASR, which ends the session if that peer is its PCF."""
        now = time()

        def applies(route: Route) -> bool:
            return route.pcf == pcf and route.since <= now and self._book.follows(route)

        self.defer(lambda: self._book.end(name, Reason.PCF_ABORTED, applies, abort_cause))

    def unserved(self, request: Message) -> None:
        """Takes a request that was refused before it was routed. An STR still counts."""
        if request.command == codes.SESSION_TERMINATION:
            name, named = name_for(request.first(codes.SESSION_ID)), None
            af = identity(request.first(codes.ORIGIN_HOST))
            with contextlib.suppress(DiameterError):
                named = forwarding.route_named_by(request, af, af) if af else None
            self.hung_up(name, af, named)

    def hung_up(self, name: bytes, af: bytes, named: Route | None) -> None:
        """Takes an STR that was not served. If no route is stored, it has `named` the PCF."""
        now = time()
        ended = None
        if named and named.pcf != af and self._requests.is_known(named.pcf):
            ended = None if self._book.redirects else lifecycle.ended(named, Reason.HUNG_UP, now)

        def applies(route: Route) -> bool:
            return route.since <= now and af not in route.intruders

        async def end() -> None:
            if ended:
                # This also keeps a worker from taking the session on, for an earlier AAR.
                await self._book.routes.add(name, ended, keep=True)
            await self._book.end(name, Reason.HUNG_UP, applies)

        self.defer(end)

    def refused(self, name: bytes, route: Route) -> None:
        """Forgets a proxied session whose first AAR has surely left nothing at the PCF."""
        self._withdraw(name, route, None)

    def unanswered(self, name: bytes, route: Route) -> None:
        """Ends a proxied session whose first AAR may have reached the PCF, and got no answer."""
        metrics.ENDED.labels(Reason.UNANSWERED).inc()
        self._withdraw(name, route, unanswered(route))
        self._book.routes.by_ue.list_attempt(name, route.ue)
        self.stray(route, Reason.UNANSWERED)

    def take_late(self, pcf: bytes, request: Message, answer: Message) -> None:
        """Takes a success that has come too late. An AAA may have opened an ended session again."""
        if answer.result // 1000 != 2:
            return
        if request.command == codes.AA and not forwarding.is_restoration(request):
            route = forwarding.route_in(request, pcf)
            self.defer(functools.partial(self._end_if_reopened, route, Reason.UNANSWERED))
        elif request.command == codes.SESSION_TERMINATION:
            name = name_for(request.first(codes.SESSION_ID))
            self.defer(functools.partial(self._pcf_knows, name, pcf))

    def suspect_overtaken(self, name: bytes, pcf: bytes, request: Message) -> None:
        """Takes an accepted AAR that its STR may have overtaken, so that it opened a session."""

        def check() -> None:
            if route := self.suspects.pop(name, None):
                self.defer(functools.partial(self._end_if_reopened, route, Reason.HUNG_UP))

        self.suspects[name] = forwarding.route_in(request, pcf)
        asyncio.get_running_loop().call_later(_FORGETTING_SECONDS, check)

    def af_answered(self, name: bytes, route: Route, answer: Message) -> None:
        """Takes the AF's answer to a RAR or an ASR."""
        if answer.result != codes.UNKNOWN_SESSION_ID:
            if answer.command == codes.ABORT_SESSION and lifecycle.is_final(answer.result):
                self.defer(functools.partial(self._af_knows, name, route))
        elif answer.command == codes.RE_AUTH and time() < route.since + self._timeout:
            spawn(self._ask_again(name, route), self._tasks)
        else:
            self.end(name, route, Reason.AF_FORGOT)

    async def _ask_again(self, name: bytes, route: Route) -> None:
        """A RAR may overtake the session's first AAA, before which the AF does not know it."""
        await asyncio.sleep(route.since + self._timeout + 0.1 - time())
        answer = await self._requests.ask_af(route, codes.RE_AUTH, lifecycle.enquiry(route))
        self.af_answered(name, route, answer)

    def _withdraw(self, name: bytes, route: Route, remains: Route | None) -> None:
        # The first attempt is queued at once, so that it precedes the session's next request.
        attempts = [start(self._book.routes.withdraw(name, route, remains))]

        async def settle() -> None:
            routes = self._book.routes
            if await (attempts.pop() if attempts else start(routes.withdraw(name, route, remains))):
                if not ((stored := await self._book.routes.get(name)) and _succeeds(stored, route)):
                    self._book.unlist(name, route)
            elif remains:
                # Only the AF knows whether a copy of the request has succeeded.
                await self._records.request_audit(route.af_name)

        self.defer(settle)

    async def _end_if_reopened(self, route: Route, reason: Reason) -> None:
        stored = await self._book.routes.get(name_for(route.session_id))
        is_awaited = stored and stored.ending and stored.ending.reason == Reason.PCF_ABORTED
        if not (stored and (is_awaited or _succeeds(stored, route))):
            await self._book.add_stray(route, reason)

    async def _pcf_knows(self, name: bytes, pcf: bytes) -> None:
        stored = await self._book.routes.get(name)
        if (
            stored
            and stored.pcf == pcf
            and stored.ending
            and stored.ending.reason == Reason.HUNG_UP
        ):
            await self._book.told(name, stored, pcf=True)

    async def _af_knows(self, name: bytes, route: Route) -> None:
        if self._book.follows(route):
            await self._book.end_same(name, route, Reason.PCF_ABORTED)
        if (stored := await self._book.routes.get(name)) and stored.nonce == route.nonce:
            await self._book.told(name, stored, af=True)


def unanswered(route: Route) -> Route:
    """What stays of an unanswered session's route, in case an STR follows. A stray has the duty."""
    return replace(route, ending=Ending(Reason.UNANSWERED, time(), False, False), provisional=False)


def _succeeds(stored: Route, route: Route) -> bool:
    """Whether the stored session is live, at this route's PCF."""
    return stored.is_live and stored.pcf == route.pcf
