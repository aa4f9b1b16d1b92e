"""The two ways to lead a request to a PCF that has Diameter: as a proxy, or by a redirect.

Both classes have `establish`, `modify` and `terminate`, so routing need not know which it uses.
`stored` is a session's route, or None if the store has none and the request must name the PCF.
"""

import contextlib

from msgspec.structs import replace

from nf.diameter import codes
from nf.diameter.dialling import Dialler
from nf.diameter.message import Message, UnansweredError
from nf.diameter.node import Node
from nf.rx import metrics
from nf.rx.model import Route
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules import forwarding
from nf.rx.store.routes import Routes, decoded
from nf.store.errors import StoreError
from nf.store.steps import Steps

# The STR of a redirected session passes us by, so its route would stay to the end of its life.
REDIRECTED_SECONDS = 3600

_PROXIED, _REDIRECTED = metrics.PLACED.labels("diameter"), metrics.PLACED.labels("redirect")


class Proxy:
    """Passes each request on and returns the peer's answer (TS 29.513 clause 8.5.5)."""

    def __init__(self, node: Node, routes: Routes, sender: Sender) -> None:
        self._host = node.host
        self._routes = routes
        self._sender = sender

    def establish(self, name: bytes, request: Message, route: Route, lasts: bool) -> Steps[Message]:
        """Sends the first AAR. The new route stays only if the PCF accepts and `lasts` is true.

        `lasts` is false for a P-CSCF restoration, which leaves no session. If no answer comes, the
        PCF may have the session, so the route is kept briefly in case an STR follows.
        """
        opened = maybe_open = False
        try:
            data = forwarding.to_pcf(request, route.via, route)
            answer: Message = yield self._sender.send(route.pcf, data, resolve=True)
            opened = lasts and answer.result // 1000 == 2
        except (UnansweredError, StoreError):
            maybe_open = True
            raise
        finally:
            if not opened:
                self._routes.withdraw(name, route, route if maybe_open else None)
            if maybe_open:
                self._routes.list_attempt(name, route.ue)
            elif opened and route.ue:
                self._routes.list_session(name, route.ue, by_each_name=request.placed != "binding")
                _PROXIED[request.placed] += 1
        return answer

    def modify(
        self, name: bytes, request: Message, via: bytes, stored: Route | None
    ) -> Steps[Message]:
        """Sends a later AAR. If the PCF accepts it, a new or changed route is stored."""
        route = stored or forwarding.route_named_by(request, via, self._host)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._sender.send(route.pcf, data, resolve=bool(stored))
        if (not stored or route.via != via) and answer.result // 1000 == 2:
            # The session works without this, so the PCF's answer stands.
            with contextlib.suppress(StoreError):
                yield self._routes.put(name, replace(route, via=via))
        return answer

    def terminate(
        self, name: bytes, request: Message, via: bytes, stored: Route | None
    ) -> Steps[Message]:
        """Sends the STR, and forgets the route once the PCF no longer has the session."""
        route = stored or forwarding.route_named_by(request, via, self._host)
        data = forwarding.to_pcf(request, via, route)
        answer: Message = yield self._sender.send(route.pcf, data, resolve=bool(stored))
        # After any other result the PCF may still have the session, and the AF may ask again.
        if (result := answer.result) // 1000 == 2 or result == codes.UNKNOWN_SESSION_ID:
            self._routes.forget(name, route.ue)
        return answer

    def pass_to_af(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Sends a PCF's RAR or ASR to the AF that it names.

        If no process is connected to that AF, it goes to the peer that the session's requests came
        from.
        """
        peer = forwarding.destination(request)
        if not self._sender.is_connected(peer):
            route = decoded((yield self._routes.read(name)))
            if route and route.via != peer and not (yield self._sender.has_holder(peer)):
                peer = route.via
        if peer in (b"", self._host):
            raise forwarding.unknown_session()
        answer: Message = yield self._sender.send(peer, forwarding.relayed(request, via, peer))
        return answer


class Redirect:
    """Answers each request with the PCF's address, for the AF to use (TS 29.513 clause 8.5.6)."""

    def __init__(
        self, node: Node, routes: Routes, dialler: Dialler, lifetime: float, *, tls: bool
    ) -> None:
        self._node = node
        self._routes = routes
        self._dialler = dialler
        self._lifetime = lifetime
        self._tls = tls

    def establish(self, name: bytes, request: Message, route: Route, lasts: bool) -> Message:
        if route.ue:
            self._routes.list_session(name, route.ue, by_each_name=request.placed != "binding")
            _REDIRECTED[request.placed] += 1
        return self.modify(name, request, route.via, route)

    def modify(self, name: bytes, request: Message, via: bytes, stored: Route | None) -> Message:
        pcf = (stored or forwarding.route_named_by(request, via, self._node.host)).pcf
        _, port = self._dialler.address_of(pcf)
        avps = forwarding.redirection(pcf, port, self._tls, self._lifetime)
        return self._node.answer(request, codes.REDIRECT_INDICATION, avps)

    terminate = modify
