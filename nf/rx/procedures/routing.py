"""Leading each request of a session to the right peer (TS 29.513 clause 8)."""

import asyncio
import contextlib
from math import inf

from msgspec.structs import replace

from nf.bsf.metrics import OUTCOMES
from nf.bsf.procedures.discovery import AmbiguousError, Discovery
from nf.bsf.rules.matching import Query
from nf.bsf.rules.ue import ue_of
from nf.diameter import codes
from nf.diameter.dialling import Dialler
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.rx import model
from nf.rx.model import Route
from nf.rx.procedures.n5.translation import Translator
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules import forwarding
from nf.rx.rules.ue import binding_query
from nf.rx.store.routes import Routes, decoded
from nf.store.errors import StoreError
from nf.store.steps import Steps

# The STR of a redirected session passes us by, so its route would stay to the end of its life.
_REDIRECTED_SECONDS = 3600

_MOST_WAITING = 16


def route_lifetime(settings: DiameterSettings) -> float:
    redirects = settings.mode == "redirect"
    return min(settings.session_lifetime, _REDIRECTED_SECONDS if redirects else inf)


class Routing:
    """Each procedure takes a session's name, a request and its peer, and gives the answer."""

    def __init__(
        self,
        node: Node,
        settings: DiameterSettings,
        discovery: Discovery,
        routes: Routes,
        sender: Sender,
        translator: Translator,
        dialler: Dialler,
        *,
        tls: bool,
    ) -> None:
        self._node = node
        self._settings = settings
        self._redirects = settings.mode == "redirect"
        self._lifetime = settings.session_lifetime
        self._discovery = discovery
        self._routes = routes
        # A translated session must not get the short life of a redirected one.
        self._look_up = routes.read if self._redirects else routes.touch
        self._sender = sender
        self._translator = translator
        self._tls = tls
        self._dialler = dialler
        self._turns = Turns()

    def authorize(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        routes, kind = self._routes, request.integer(model.RX_REQUEST_TYPE)
        if turn := self._turns.take(name):
            yield turn
        try:
            route = stored = decoded((yield self._look_up(name)))
            if not route and kind != model.UPDATE_REQUEST and (query := binding_query(request)):
                binding = yield from self._binding(query)
                request.subject = ue = ue_of(binding)
                if not (route := forwarding.route_to(binding, via, request, ue)):
                    yield self._translator.open(name, request, via, query, binding, ue)
                    routes.enlist(name, ue)
                    return self._node.answer(request, codes.SUCCESS)
                if earlier := decoded((yield routes.propose(name, route))):
                    # A copy of this request was first, and must not withdraw the route now.
                    if not (stored := decoded((yield routes.touch(name)))):
                        yield routes.put(name, earlier)
                    route = stored = stored or earlier
                    routes.enlist_attempt(name, ue)
                elif self._redirects:
                    routes.enlist(name, ue)
            elif route:
                request.subject = route.ue
                routes.keep_listed(route)
                if request.flags & codes.RETRANSMITTED and not route.ended:
                    # It may succeed where the original has failed.
                    routes.enlist_attempt(name, route.ue)
            elif kind == model.INITIAL_REQUEST:
                raise self._no_binding("the request has no UE address, IMSI or E.164 number")
            if route and route.translation:
                yield self._translator.update(name, request, via)
                return self._node.answer(request, codes.SUCCESS)
            if self._redirects:
                return self._redirect(request, route or self._named_by(request, via))
        finally:
            # The next request may follow this one to the PCF, and need not wait for its answer.
            self._turns.pass_on(name)
        if route and not stored:
            return (yield from self._open(name, request, route, kind))
        return (yield from self._update(name, request, via, route))

    def terminate(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        if turn := self._turns.take(name):
            yield turn
        try:
            stored = decoded((yield self._routes.read(name)))
            route = stored or self._named_by(request, via)
            request.subject = route.ue
            if route.translation:
                yield self._translator.end(name)
                if route.ue:
                    self._routes.unlist(name, route.ue)
                return self._node.answer(request, codes.SUCCESS)
        finally:
            self._turns.pass_on(name)
        if self._redirects:
            return self._redirect(request, route)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._sender.send(route.pcf, data, resolve=bool(stored))
        # After any other result the PCF may still have the session, and the AF may ask again.
        if (result := answer.result) // 1000 == 2 or result == codes.UNKNOWN_SESSION_ID:
            self._routes.forget(name, route.ue)
        return answer

    def notify(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """For a PCF's RAR or ASR."""
        peer = forwarding.destination(request)
        if not self._sender.is_connected(peer):
            route = decoded((yield self._routes.read(name)))
            if route and route.via != peer and not (yield self._sender.is_held(peer)):
                peer = route.via
        if peer in (b"", self._node.host):
            raise forwarding.unknown_session()
        answer: Message = yield self._sender.send(peer, forwarding.relayed(request, via, peer))
        return answer

    def _open(
        self, name: bytes, request: Message, route: Route, kind: int | None
    ) -> Steps[Message]:
        wanted = maybe_open = False
        try:
            data = forwarding.to_pcf(request, route.via, route)
            answer: Message = yield self._sender.send(route.pcf, data, resolve=True)
            wanted = answer.result // 1000 == 2 and kind != model.PCSCF_RESTORATION
        except (UnansweredError, StoreError):
            maybe_open = True
            raise
        finally:
            if not wanted:
                self._routes.withdraw(name, route, maybe_open=maybe_open)
            if maybe_open:
                self._routes.enlist_attempt(name, route.ue)
            elif wanted and route.ue:
                self._routes.enlist(name, route.ue)
        return answer

    def _update(
        self, name: bytes, request: Message, via: bytes, stored: Route | None
    ) -> Steps[Message]:
        route = stored or self._named_by(request, via)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._sender.send(route.pcf, data, resolve=bool(stored))
        if (not stored or route.via != via) and answer.result // 1000 == 2:
            # The session works without this, so the PCF's answer stands.
            with contextlib.suppress(StoreError):
                yield self._routes.put(name, replace(route, via=via))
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
        _, port = self._dialler.address_of(route.pcf)
        avps = forwarding.redirection(route.pcf, port, self._tls, self._lifetime)
        return self._node.answer(request, codes.REDIRECT_INDICATION, avps)

    def _no_binding(self, reason: str) -> DiameterError:
        return DiameterError(self._settings.no_binding_result, reason)


class Turns:
    def __init__(self) -> None:
        self._waiting: dict[bytes, list[asyncio.Future[None]]] = {}

    def take(self, name: bytes) -> asyncio.Future[None] | None:
        """What to wait for, if another request has the turn."""
        if (queue := self._waiting.get(name)) is None:
            self._waiting[name] = []
            return None
        if len(queue) >= _MOST_WAITING:
            raise DiameterError(codes.TOO_BUSY, "too many requests of this session are waiting")
        queue.append(asyncio.get_running_loop().create_future())
        return queue[-1]

    def pass_on(self, name: bytes) -> None:
        if queue := self._waiting[name]:
            queue.pop(0).set_result(None)
        else:
            del self._waiting[name]
