"""Leading each request of a session to the right peer (TS 29.513 clause 8)."""

from nf.bsf.metrics import OUTCOMES
from nf.bsf.procedures.discovery import AmbiguousError, Discovery
from nf.bsf.rules.matching import Query
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.diameter.settings import PORT, TLS_PORT, DiameterSettings
from nf.rx import model
from nf.rx.model import Route
from nf.rx.procedures.delivery import Delivery
from nf.rx.procedures.translation import Translator, unknown_session
from nf.rx.rules import forwarding
from nf.rx.rules.ue import binding_query
from nf.rx.store.keys import name_for
from nf.rx.store.routes import Routes
from nf.store.steps import Steps

# The STR of a redirected session passes us by, so its route would stay to the end of its life.
_REDIRECTED_SECONDS = 3600


class Routing:
    """Each procedure takes a request and the peer that it came from, and gives the answer."""

    def __init__(
        self,
        node: Node,
        settings: DiameterSettings,
        discovery: Discovery,
        routes: Routes,
        delivery: Delivery,
        translator: Translator,
        *,
        tls: bool,
    ) -> None:
        self._node = node
        self._settings = settings
        self._discovery = discovery
        self._routes = routes
        self._delivery = delivery
        self._translator = translator
        self._tls = tls
        self._usual_port = TLS_PORT if tls else PORT
        self._listed = settings.addresses(self._usual_port)

    def authorize(self, request: Message, via: bytes) -> Steps[Message]:
        name, routes = name_for(request.required(codes.SESSION_ID)), self._routes
        kind = request.integer(model.RX_REQUEST_TYPE)
        if not (route := (yield from routes.get(name))):
            if kind == model.UPDATE_REQUEST or not (query := binding_query(request)):
                if kind == model.INITIAL_REQUEST:
                    raise self._no_binding("the request has no UE address, IMSI or E.164 number")
                return (yield from self._without_route(request, via))
            binding = yield from self._binding(query)
            if not (found := forwarding.route_to(binding, via)):
                yield self._translator.open(name, request, via, query, binding)
                return self._node.answer(request, codes.SUCCESS)
            route = yield from routes.propose(name, found)
        if route.translation:
            yield self._translator.update(name, request, via, route)
            return self._node.answer(request, codes.SUCCESS)
        lifetime = self._settings.session_lifetime
        if self._settings.mode == "redirect":
            yield from routes.keep(name, route, min(lifetime, _REDIRECTED_SECONDS))
            return self._redirect(request, route)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._delivery.send(route.pcf, data, resolve=True)
        if answer.result // 1000 == 2 and kind != model.PCSCF_RESTORATION:
            if route.via == via:
                yield from routes.keep(name, route, lifetime)
            else:
                yield from routes.put(name, Route(route.pcf, route.realm, via), lifetime)
        return answer

    def terminate(self, request: Message, via: bytes) -> Steps[Message]:
        name = name_for(request.required(codes.SESSION_ID))
        if not (route := (yield from self._routes.get(name))):
            return (yield from self._without_route(request, via))
        if route.translation:
            yield self._translator.end(name, route)
            return self._node.answer(request, codes.SUCCESS)
        if self._settings.mode == "redirect":
            return self._redirect(request, route)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._delivery.send(route.pcf, data, resolve=True)
        # After any other result the PCF may still have the session, and the AF may ask again.
        if answer.result // 1000 == 2 or answer.result == codes.UNKNOWN_SESSION_ID:
            self._routes.forget(name)
        return answer

    def notify(self, request: Message, via: bytes) -> Steps[Message]:
        """For a PCF's RAR or ASR."""
        name = name_for(request.required(codes.SESSION_ID))
        peer = forwarding.destination(request)
        if not self._delivery.is_connected(peer) and (route := (yield from self._routes.get(name))):
            peer = route.via
        if peer in (b"", self._node.host):
            raise unknown_session()
        answer: Message = yield self._delivery.send(peer, forwarding.relayed(request, via, peer))
        return answer

    def _binding(self, query: Query) -> Steps[bytes]:
        try:
            binding = yield from self._discovery.body(query)
        except AmbiguousError:
            OUTCOMES[query.kind]["ambiguous"] += 1
            reason = "several bindings match, and the request does not tell them apart"
            raise DiameterError(codes.UNABLE_TO_COMPLY, reason) from None
        OUTCOMES[query.kind]["hit" if binding else "miss"] += 1
        if not binding:
            raise self._no_binding("no PCF has registered a binding for this UE")
        return binding

    def _without_route(self, request: Message, via: bytes) -> Steps[Message]:
        """The session may be older than our part in it. Then only the AF knows its PCF."""
        peer = forwarding.destination(request)
        if peer in (b"", self._node.host):
            raise unknown_session()
        if self._settings.mode == "redirect":
            return self._redirect(request, Route(peer, b"", via))
        answer: Message = yield self._delivery.send(peer, forwarding.relayed(request, via, peer))
        return answer

    def _redirect(self, request: Message, route: Route) -> Message:
        port = self._listed[route.pcf][1] if route.pcf in self._listed else self._usual_port
        avps = forwarding.redirection(route.pcf, port, self._tls, self._settings.session_lifetime)
        return self._node.answer(request, codes.REDIRECT_INDICATION, avps)

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._settings.no_binding_result, reason)
