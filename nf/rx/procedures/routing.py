"""Finding the PCF for each request of an Rx session (TS 29.513 clauses 8.5.5 and 8.5.6).

The first AAR of a session establishes it: the UE's binding names the PCF, and that choice is stored
as the session's route. Later AARs modify the session and an STR terminates it, both by that route.
`relay` then reaches a PCF that has Diameter, and `n5` translates for one that has not.
"""

import asyncio

from nf.bsf.lookup import AmbiguousError, BindingLookup, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.rx import model
from nf.rx.model import Route
from nf.rx.procedures.n5.translation import Translator
from nf.rx.procedures.relay.agents import Proxy, Redirect
from nf.rx.rules import forwarding
from nf.rx.rules.ue import ue_query
from nf.rx.store.routes import Routes, decoded
from nf.store.steps import Steps

_MOST_WAITING = 16

_Routed = Message | Steps[Message]
"""The answer to a request, or the procedure that gets it from a Diameter peer."""


class Routing:
    """Answers an AF's requests, or raises DiameterError.

    `name` is the digest of the Session-Id, and `via` is the peer that the request came from.
    """

    def __init__(
        self,
        node: Node,
        settings: DiameterSettings,
        bindings: BindingLookup,
        routes: Routes,
        agent: Proxy | Redirect,
        translator: Translator,
    ) -> None:
        self._node = node
        self._no_binding_result = settings.no_binding_result
        self._bindings = bindings
        self._routes = routes
        self._agent = agent
        self._translator = translator
        # Renewing a route would give a translated session the short life of a redirected one.
        self._look_up = routes.read if isinstance(agent, Redirect) else routes.touch
        self._order = _SessionOrder()

    def authorize(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an AAR."""
        request_type = request.integer(model.RX_REQUEST_TYPE)
        return self._order.run(name, self._route_aar(name, request, via, request_type))

    def terminate(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Answers an STR."""
        return self._order.run(name, self._terminate(name, request, via))

    def _route_aar(
        self, name: bytes, request: Message, via: bytes, request_type: int | None
    ) -> Steps[_Routed]:
        """Routes an AAR: it modifies a session that has a route, and otherwise establishes one.

        If there is no route and the AAR is an update or names no UE, it goes to its own
        Destination-Host. An initial request that names no UE is refused.
        """
        if route := decoded((yield self._look_up(name))):
            request.subject = route.ue
            self._routes.keep_listed(name, route, bool(request.flags & codes.RETRANSMITTED))
            return (yield from self._modify(name, request, via, route))
        if request_type != model.UPDATE_REQUEST and (ue := ue_query(request)):
            lasts = request_type != model.PCSCF_RESTORATION
            return (yield from self._establish(name, request, via, ue, lasts))
        if request_type == model.INITIAL_REQUEST:
            raise self._no_binding("the request has no UE address, IMSI or E.164 number")
        return self._agent.modify(name, request, via, None)

    def _establish(
        self, name: bytes, request: Message, via: bytes, ue: UeQuery, lasts: bool
    ) -> Steps[_Routed]:
        """Rx session establishment: finds the binding, stores the route, and asks the PCF.

        `lasts` is false for a P-CSCF restoration, which leaves no session behind.
        """
        try:
            match = yield from self._bindings.find(ue)
        except AmbiguousError:
            reason = "several bindings match, and the request does not tell them apart"
            raise DiameterError(codes.UNABLE_TO_COMPLY, reason) from None
        if not match:
            raise self._no_binding("no PCF has registered a binding for this UE")
        request.subject = match.ue
        if not (route := forwarding.route_to(match, via, request)):
            yield self._translator.open(name, request, via, ue, match)
            return self._node.answer(request, codes.SUCCESS)
        if earlier := decoded((yield self._routes.propose(name, route))):
            # A copy of this request was first, so this one modifies the session of that copy.
            route = yield from self._routes.adopt(name, earlier, match.ue)
            return (yield from self._modify(name, request, via, route))
        return self._agent.establish(name, request, route, lasts)

    def _modify(self, name: bytes, request: Message, via: bytes, route: Route) -> Steps[_Routed]:
        """Rx session modification by the AF."""
        if route.translation:
            yield self._translator.update(name, request, via, route)
            return self._node.answer(request, codes.SUCCESS)
        return self._agent.modify(name, request, via, route)

    def _terminate(self, name: bytes, request: Message, via: bytes) -> Steps[_Routed]:
        """Rx session termination by the AF."""
        if route := decoded((yield self._routes.read(name))):
            request.subject = route.ue
            if route.translation:
                yield self._translator.end(name, route)
                return self._node.answer(request, codes.SUCCESS)
        return self._agent.terminate(name, request, via, route)

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._no_binding_result, reason)


class _SessionOrder:
    """Keeps the requests of each session in the order in which this worker got them."""

    def __init__(self) -> None:
        self._waiting: dict[bytes, list[asyncio.Future[None]]] = {}
        """For each session with a request being routed, the requests that wait behind it."""

    def run(self, name: bytes, routing: Steps[_Routed]) -> Steps[Message]:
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
