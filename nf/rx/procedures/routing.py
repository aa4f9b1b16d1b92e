"""Leading each request of a session to the right peer (TS 29.513 clause 8)."""

import asyncio
import contextlib

from msgspec.structs import replace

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
from nf.rx.procedures.translation import Translator
from nf.rx.rules import forwarding
from nf.rx.rules.ue import binding_query
from nf.rx.store.keys import name_for
from nf.rx.store.routes import Routes
from nf.store.errors import StoreError, StoreFullError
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
        self._behind: dict[bytes, list[asyncio.Future[None]]] = {}
        """For each session with an AAR under way, the STRs that must not overtake it."""

    def authorize(self, request: Message, via: bytes) -> Steps[Message]:
        name = name_for(request.required(codes.SESSION_ID))
        self._behind.setdefault(name, [])
        try:
            return (yield from self._authorize(name, request, via))
        finally:
            for waiting in self._behind.pop(name, ()):
                waiting.set_result(None)

    def terminate(self, request: Message, via: bytes) -> Steps[Message]:
        name = name_for(request.required(codes.SESSION_ID))
        if name in self._behind:
            self._behind[name].append(turn := asyncio.get_running_loop().create_future())
            yield turn
        stored = yield from self._routes.get(name)
        route = stored or self._named_by(request, via)
        if route.translation:
            yield self._translator.end(name)
            return self._node.answer(request, codes.SUCCESS)
        if self._settings.mode == "redirect":
            return self._redirect(request, route)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._delivery.send(route.pcf, data, resolve=bool(stored))
        # After any other result the PCF may still have the session, and the AF may ask again.
        if (result := answer.result) // 1000 == 2 or result == codes.UNKNOWN_SESSION_ID:
            self._routes.forget(name)
        return answer

    def notify(self, request: Message, via: bytes) -> Steps[Message]:
        """For a PCF's RAR or ASR."""
        peer = forwarding.destination(request)
        if not self._delivery.is_connected(peer):
            route = yield from self._routes.get(name_for(request.required(codes.SESSION_ID)))
            if route and route.via != peer and not (yield self._delivery.is_held(peer)):
                peer = route.via
        if peer in (b"", self._node.host):
            raise forwarding.unknown_session()
        answer: Message = yield self._delivery.send(peer, forwarding.relayed(request, via, peer))
        return answer

    def _authorize(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        routes, kind = self._routes, request.integer(model.RX_REQUEST_TYPE)
        route = stored = yield from routes.get(name)
        if not route and kind != model.UPDATE_REQUEST and (query := binding_query(request)):
            binding = yield from self._binding(query)
            if not (found := forwarding.route_to(binding, via)):
                yield self._translator.open(name, request, via, query, binding)
                return self._node.answer(request, codes.SUCCESS)
            route = yield from routes.propose(name, found)
        elif not route and kind == model.INITIAL_REQUEST:
            raise self._no_binding("the request has no UE address, IMSI or E.164 number")
        resolve, route = bool(route), route or self._named_by(request, via)
        if route.translation:
            yield self._translator.update(name, request, via)
            return self._node.answer(request, codes.SUCCESS)
        lifetime = self._settings.session_lifetime
        if self._settings.mode == "redirect":
            if resolve:
                yield from routes.keep(name, route, min(lifetime, _REDIRECTED_SECONDS))
            return self._redirect(request, route)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._delivery.send(route.pcf, data, resolve=resolve)
        if answer.result // 1000 == 2 and kind != model.PCSCF_RESTORATION:
            yield from routes.keep(name, route, lifetime)
            if route.via != via:
                with contextlib.suppress(StoreFullError):
                    yield from routes.put(name, Route(route.pcf, route.realm, via), lifetime)
        elif not stored:
            with contextlib.suppress(StoreError):
                yield from routes.withdraw(name)
        return answer

    def _binding(self, query: Query) -> Steps[bytes]:
        try:
            binding = yield from self._discovery.body(query)
            if not binding and query.kind == "identity" and query.terms[1:]:
                binding = yield from self._discovery.body(replace(query, terms=query.terms[1:]))
        except AmbiguousError:
            OUTCOMES[query.kind]["ambiguous"] += 1
            reason = "several bindings match, and the request does not tell them apart"
            raise DiameterError(codes.UNABLE_TO_COMPLY, reason) from None
        OUTCOMES[query.kind]["hit" if binding else "miss"] += 1
        if not binding:
            raise self._no_binding("no PCF has registered a binding for this UE")
        return binding

    def _named_by(self, request: Message, via: bytes) -> Route:
        """A session may be older than our part in it. Then only the AF knows its PCF."""
        if (pcf := forwarding.destination(request)) in (b"", self._node.host):
            raise forwarding.unknown_session()
        return Route(pcf, b"", via)

    def _redirect(self, request: Message, route: Route) -> Message:
        port = self._listed[route.pcf][1] if route.pcf in self._listed else self._usual_port
        avps = forwarding.redirection(route.pcf, port, self._tls, self._settings.session_lifetime)
        return self._node.answer(request, codes.REDIRECT_INDICATION, avps)

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._settings.no_binding_result, reason)
