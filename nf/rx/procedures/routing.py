"""Finding the PCF for each request of an Rx session (TS 29.513 clauses 8.5.5 and 8.5.6).

The first AAR of a session establishes it: the UE's binding names the PCF, and that choice is stored
as the session's route. Later AARs modify the session and an STR terminates it, both by that route.
`sessions` then takes each request to that PCF.
"""

import asyncio

from nf.bsf.lookup import AmbiguousError, BindingLookup, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.settings import DiameterSettings, as_identity
from nf.rx.procedures.fallback import Fallback
from nf.rx.procedures.sessions import Routed, Sessions
from nf.rx.rules import avps, forwarding
from nf.rx.rules.ue import ue_of, ue_query
from nf.rx.store.routes import decoded
from nf.store.steps import Steps

_MOST_WAITING = 16


class Routing:
    """Answers an AF's requests, or raises DiameterError.

    `name` is the digest of the Session-Id, and `via` is the peer that the request came from.
    """

    def __init__(
        self,
        settings: DiameterSettings,
        bindings: BindingLookup,
        sessions: Sessions,
        fallback: Fallback | None,
    ) -> None:
        self._listed = frozenset(map(as_identity, settings.pcfs))
        self._no_binding_result = settings.no_binding_result
        self._bindings = bindings
        self._sessions = sessions
        self._fallback = fallback
        self._order = _SessionOrder()

    def authorize(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an AAR."""
        request_type = request.integer(avps.RX_REQUEST_TYPE)
        return self._order.run(name, self._route_aar(name, request, via, request_type))

    def terminate(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an STR."""
        return self._order.run(name, self._sessions.terminate(name, request, via))

    def _route_aar(
        self, name: bytes, request: Message, via: bytes, request_type: int | None
    ) -> Steps[Routed]:
        """Routes an AAR: it modifies a session that has a route, and otherwise establishes one.

        If there is no route and the AAR is an update or names no UE, it goes to its own
        Destination-Host. An initial request that names no UE is refused.
        """
        if route := decoded((yield self._sessions.look_up(name))):
            if route.nonce == request.end_to_end and self._fallback and (ue := ue_query(request)):
                # The original of this copy may still be asking the fallback entries in turn.
                return (yield from self._search(name, request, via, ue))
            return (yield from self._sessions.modify(name, request, via, route))
        if request_type != avps.UPDATE_REQUEST and (ue := ue_query(request)):
            return (yield from self._establish(name, request, via, ue))
        if request_type == avps.INITIAL_REQUEST:
            raise self._no_binding("the request has no UE address, IMSI or E.164 number")
        return (yield from self._sessions.modify(name, request, via, None))

    def _establish(self, name: bytes, request: Message, via: bytes, ue: UeQuery) -> Steps[Routed]:
        """Rx session establishment: finds the UE's PCF, and opens the session there.

        The binding names that PCF. Without a binding, it is the listed peer that the request names,
        or else the first entry of `diameter.fallback` that has the UE.
        """
        try:
            match = yield from self._bindings.find(ue)
        except AmbiguousError:
            reason = "several bindings match, and the request does not tell them apart"
            raise DiameterError(codes.UNABLE_TO_COMPLY, reason) from None
        if match:
            request.subject, request.placed = match.ue, "binding"
            route = forwarding.route_to(match, via, request)
            if not self._fallback:
                return (yield from self._sessions.open(name, request, route, ue, match))
            return (yield from self._fallback.after_binding(name, request, route, ue, match))
        if (peer := forwarding.destination(request)) in self._listed:
            request.subject, request.placed = (named := ue_of(ue)), "destination_host"
            request.remark = "placed by its Destination-Host"
            route = forwarding.new_route(request, via, named, peer)
            return (yield from self._sessions.open(name, request, route, ue))
        return (yield from self._search(name, request, via, ue))

    def _search(self, name: bytes, request: Message, via: bytes, ue: UeQuery) -> Steps[Message]:
        if self._fallback and (found := (yield from self._fallback.search(name, request, via, ue))):
            return found
        raise self._no_binding("no PCF has registered a binding for this UE")

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._no_binding_result, reason)


class _SessionOrder:
    """Keeps the requests of each session in the order in which this worker got them."""

    def __init__(self) -> None:
        self._waiting: dict[bytes, list[asyncio.Future[None]]] = {}
        """For each session with a request being routed, the requests that wait behind it."""

    def run(self, name: bytes, routing: Steps[Routed]) -> Steps[Message]:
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
            raise DiameterError(codes.TOO_BUSY, "too many requests of this session are waiting")
        try:
            routed = yield from routing
        finally:
            if queue:
                queue.pop(0).set_result(None)
            else:
                del self._waiting[name]
        return routed if isinstance(routed, Message) else (yield from routed)
