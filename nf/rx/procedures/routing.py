"""Finding the PCF for each request of an Rx session (TS 29.513 clauses 8.5.5 and 8.5.6).

The first AAR of a session establishes it: the UE's binding names the PCF, and that choice is stored
as the session's route. Later AARs modify the session and an STR terminates it, both by that route.
`fallback` finds the PCF of a UE without a binding, and `sessions` takes each request to that PCF.
"""

import asyncio
from collections.abc import Callable

from nf.bsf.lookup import AmbiguousError, BindingLookup, Match, Miss, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings
from nf.events.model import Failure
from nf.rx.model import Route
from nf.rx.procedures.fallback import Fallback
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.lifecycle.reuse import Reuse
from nf.rx.procedures.lifecycle.witness import Witness
from nf.rx.procedures.sessions import Routed, Sessions
from nf.rx.rules import avps, forwarding
from nf.rx.rules.forwarding import FirstAar
from nf.rx.rules.ue import signature, ue_query
from nf.rx.store.routes import Routes
from nf.store.errors import MissError, OutageError, StoreError
from nf.store.steps import Steps, start

_MOST_WAITING = 16
_MOST_SEEN = 65536


class Routing:
    """Answers an AF's requests, or raises DiameterError.

    `name` is the digest of the Session-Id, and `via` is the peer that the request came from.
    """

    def __init__(
        self,
        settings: DiameterSettings,
        bindings: BindingLookup,
        routes: Routes,
        sessions: Sessions,
        fallback: Fallback,
        *,
        reuse: Reuse,
        witness: Witness,
        endings: Endings,
    ) -> None:
        self._reuse = reuse
        self._witness = witness
        self._endings = endings
        self._no_binding_result = settings.no_binding_result
        self._bindings = bindings
        self._routes = routes
        self._sessions = sessions
        self._fallback = fallback
        # Renewing a route would give a translated session the short life of a redirected one.
        self._look_up = routes.read if settings.mode == "redirect" else routes.touch
        self._seen = _SeenSessions()
        self._order = _SessionOrder(endings.unserved)

    def authorize(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an AAR."""
        request_type = request.integer(avps.RX_REQUEST_TYPE)
        return self._order.run(name, request, self._route_aar(name, request, via, request_type))

    def terminate(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an STR."""
        self._seen.discard(name)
        return self._order.run(name, request, self._route_str(name, request, via))

    def note_origin(self, request: Message) -> None:
        """Notes the AF of a request that came to this worker, and that another one serves."""
        via = request.link.peer
        self._witness.state_in(request, forwarding.af_of(request, via), via)

    def _route_aar(
        self, name: bytes, request: Message, via: bytes, request_type: int | None
    ) -> Steps[Routed]:
        """Routes an AAR: it modifies a session that has a route, and otherwise establishes one.

        If there is no route and the AAR is an update or names no UE, it goes to its own
        Destination-Host. An initial request that names no UE is refused.
        """
        af, aar = forwarding.af_of(request, via), None
        state = self._witness.state_in(request, af, via)
        is_update = request_type == avps.UPDATE_REQUEST
        if self._seen.add(name) and not is_update and (ue := ue_query(request)):
            # This is most likely a first AAR, so its binding is read in the same trip as its route.
            finding = start(self._find(ue))
            if not (yield from self._routes.read_if_known(name)):
                aar = FirstAar(name, request, via, ue, af, state)
                try:
                    match = finding.result() if finding.done() else (yield finding)
                    if not match:
                        # A replaced primary may lack the binding, but no replica follows it.
                        yield self._routes.confirm(name)
                except OutageError as outage:
                    return (yield from self._establish_unbound(aar, outage))
                return (yield from self._establish(aar, match))
        try:
            route = yield from self._look_up(name)
        except MissError:
            if is_update or not ue_query(request):
                raise
            route = None
        if route and _goes_on(route, request, request_type, state):
            return (yield from self._sessions.modify(name, request, via, route))
        if ue := ue_query(request) if route or not is_update else None:
            aar = FirstAar(name, request, via, ue, af, state)
            if route and (yield from self._reuse.makes_way(aar, route, request_type)):
                route = None
        if route and not (route.provisional and self._fallback.entries):
            return (yield from self._sessions.modify(name, request, via, route))
        if aar and not is_update:
            if not route:
                try:
                    match = yield from self._find(aar.ue)
                except OutageError as outage:
                    return (yield from self._establish_unbound(aar, outage))
                return (yield from self._establish(aar, match))
            return (yield from self._found(self._fallback.search(aar)))
        if self._fallback.entries:
            route = yield from self._fallback.settled_route(name)
        if not route and request_type == avps.INITIAL_REQUEST:
            raise self._no_binding("the request has no UE address, IMSI or E.164 number")
        return (yield from self._sessions.modify(name, request, via, route))

    def _route_str(self, name: bytes, request: Message, via: bytes) -> Steps[Routed]:
        try:
            route = yield from self._routes.read(name)
            # Between two entries of a search, a session has no route.
            if (not route or route.provisional) and self._fallback.entries:
                route = yield from self._fallback.settled_route(name)
            return (yield from self._sessions.terminate(name, request, via, route))
        except StoreError:
            self._endings.unserved(request)
            raise

    def _find(self, ue: UeQuery) -> Steps[Match | Miss]:
        try:
            return (yield from self._bindings.find(ue))
        except AmbiguousError:
            reason = "several bindings match, and the request does not tell them apart"
            raise DiameterError(
                codes.UNABLE_TO_COMPLY, reason, failure=Failure.SEVERAL_BINDINGS
            ) from None

    def _establish(self, aar: FirstAar, match: Match | Miss) -> Steps[Routed]:
        """Rx session establishment: opens the session at the PCF that the UE's binding names."""
        if isinstance(match, Miss):
            return self._found(self._fallback.place(aar), match)
        request = aar.request
        request.event.ue, request.event.placed = match.ue, "binding"
        route = forwarding.route_to(match, aar)
        if self._fallback.entries or self._fallback.named_peer(request):
            return self._fallback.after_binding(aar, route, match)
        return self._sessions.open(aar, route, match)

    def _establish_unbound(self, aar: FirstAar, outage: OutageError) -> Steps[Message]:
        """Without a binding to go by, a PCF may still take the session. But none may refuse it."""
        answer = yield from self._fallback.place(aar)
        if not answer or answer.result == avps.IP_CAN_SESSION_NOT_AVAILABLE:
            raise outage
        return answer

    def _found(self, search: Steps[Message | None], miss: Miss | None = None) -> Steps[Message]:
        if not (answer := (yield from search)):
            error = self._no_binding("no PCF has registered a binding for this UE")
            if miss is not None:
                error.failure, error.detail = miss.reason, miss.why
            raise error
        return answer

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._no_binding_result, reason, failure=Failure.NO_BINDING)


def _goes_on(route: Route, request: Message, request_type: int | None, af_state: int) -> bool:
    """Whether an AAR is plainly a further one of a session, so that it needs no closer look."""
    is_usual = not (route.ending or route.provisional) and request_type != avps.INITIAL_REQUEST
    return is_usual and af_state == route.af_state and signature(request) == route.named


class _SeenSessions:
    """The sessions whose AARs this worker has lately had. A wrong guess from this costs a trip."""

    def __init__(self) -> None:
        self._names: set[bytes] = set()
        self.discard = self._names.discard

    def add(self, name: bytes) -> bool:
        """Notes a session, and says whether it is new here."""
        if name in self._names:
            return False
        if len(self._names) >= _MOST_SEEN:
            self._names.clear()
        self._names.add(name)
        return True


class _SessionOrder:
    """Keeps the requests of each session in the order in which this worker got them."""

    def __init__(self, on_refusal: Callable[[Message], None]) -> None:
        self._on_refusal = on_refusal
        self._waiting: dict[bytes, list[asyncio.Future[None]]] = {}
        """For each session with a request being routed, the requests that wait behind it."""

    def run(self, name: bytes, request: Message, routing: Steps[Routed]) -> Steps[Message]:
        """Routes a request after the session's earlier ones, and gives its answer.

        A request for a Diameter peer holds up the next one only until it is routed, and not until
        it is answered.
        """
        if (queue := self._waiting.get(name)) is None:
            queue = self._waiting[name] = []
        elif len(queue) < _MOST_WAITING:
            queue.append(asyncio.get_running_loop().create_future())
            yield queue[-1]
        else:
            self._on_refusal(request)
            raise DiameterError(codes.TOO_BUSY, "too many requests of this session are waiting")
        try:
            routed = yield from routing
        finally:
            if queue:
                queue.pop(0).set_result(None)
            else:
                del self._waiting[name]
        return routed if isinstance(routed, Message) else (yield from routed)
