"""The two ways to lead a request to a PCF that has Diameter: as a proxy, or by a redirect.

Both classes have the same methods for an AF's requests, so routing need not know which it uses.
`stored` is a session's route, or None if the store has none and the request must name the PCF.
"""

import functools
from time import monotonic

from nf.base.clock import time
from nf.base.windows import Windows
from nf.diameter import codes
from nf.diameter.dialling import Dialler
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.rx import metrics
from nf.rx.model import Json, Route
from nf.rx.procedures.lifecycle.book import Change, SessionBook
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules import forwarding, lifecycle
from nf.rx.rules.lifecycle import Reason
from nf.rx.store.routes import MARGIN_SECONDS, Routes
from nf.store.errors import StoreError
from nf.store.steps import Steps

# A storm of hang-ups must not queue at a PCF in front of its new calls. An STR can be sent later.
_MOST_STRS = 64
# While an AAR waits this long, the AF may hang up through another process.
_SLOW_SECONDS = 0.25
_LIMITS = (codes.AUTHORIZATION_LIFETIME, codes.AUTH_GRACE_PERIOD)
_PROXIED, _REDIRECTED = metrics.PLACED.labels("diameter"), metrics.PLACED.labels("redirect")


class Proxy:
    """Passes each request on and returns the peer's answer (TS 29.513 clause 8.5.5)."""

    def __init__(
        self,
        node: Node,
        book: SessionBook,
        endings: Endings,
        sender: Sender,
        settings: DiameterSettings,
    ) -> None:
        self._host = node.host
        self._book = book
        self._routes = book.routes
        self._endings = endings
        self._sender = sender
        self._timeout = settings.timeout
        self._queued: set[bytes] = set()
        """The sessions whose STR waits for a place. No later AAR may overtake that."""
        self._modifying: set[bytes] = set()
        """The sessions with an unanswered later AAR, until an STR of theirs is over."""
        self._unstored: set[bytes] = set()
        """The sessions that are to be taken on when the store is back, unless an STR comes."""
        self.terminations = Windows(_MOST_STRS, settings.max_in_flight, 0.75 * settings.timeout)

    def prepare(self, name: bytes, route: Route) -> None:
        """Completes a new route, and lists it in the same batch that will store it."""
        route.pcf_state = self._sender.state_of(route.pcf)
        self._book.list_live(name, route)

    def establish(self, name: bytes, request: Message, route: Route, lasts: bool) -> Steps[Message]:
        """Sends the first AAR. The new route stays only if the PCF accepts and `lasts` is true.

        `lasts` is false for a P-CSCF restoration, which leaves no session. If no answer comes, the
        PCF may have the session, and is sent an STR.
        """
        try:
            data = forwarding.to_pcf(request, route.via, route)
            answer: Message = yield self._sender.request(route.pcf, data, resolve=True)
        except (UnansweredError, StoreError):
            self._endings.unanswered(name, route)
            raise
        except DiameterError:
            self._endings.refused(name, route)
            raise
        if not lasts or answer.result // 1000 != 2:
            self._endings.refused(name, route)
            return answer
        if route.ue:
            self._routes.by_ue.list_session(name, route.ue, by_each_name=route.unbound)
            _PROXIED[request.event.placed] += 1
        is_usual = answer.link.state == route.pcf_state and answer.places.keys().isdisjoint(_LIMITS)
        if not is_usual and (amend := self._amendment(name, request, answer, route.via, route)):
            # The answer does not wait for this, or a RAR that follows it would overtake it.
            self._endings.defer(amend)
        return answer

    def modify(
        self, name: bytes, request: Message, via: bytes, stored: Route | None
    ) -> Steps[Message]:
        """Sends a later AAR. If the PCF accepts it, a new or changed route is stored."""
        if name in self._queued:
            raise forwarding.unknown_session()
        route = stored or _named_route(request, via, self._host)
        data = forwarding.to_pcf(request, via, route)
        # The route's renewal is what counts. A young session's entry merely falls due a bit early.
        if stored and time() - route.began > MARGIN_SECONDS:
            self._book.list_live(name, route)
        self._modifying.add(name)
        try:
            answer: Message = yield self._sender.request(route.pcf, data, resolve=bool(stored))
            is_overtaken = name not in self._modifying
        except DiameterError as error:
            if stored and _has_opened(request, stored):
                self._endings.end(name, route, Reason.UNANSWERED)
            elif not stored and isinstance(error, UnansweredError):
                # Without a route, a late answer would be taken for that of an ended session.
                yield from self._take_on(name, route)
            raise
        finally:
            self._modifying.discard(name)
        if answer.result // 1000 == 2:
            if not stored:
                yield from self._take_on(name, route)
            elif is_overtaken or monotonic() - request.arrived > _SLOW_SECONDS:
                self._endings.suspect_overtaken(name, route.pcf, request)
            if amend := self._amendment(name, request, answer, via, route):
                try:
                    yield amend()
                except StoreError:
                    self._endings.defer(amend)
        elif answer.result == codes.UNKNOWN_SESSION_ID and stored and not self._is_new(route):
            self._endings.end(name, route, Reason.PCF_FORGOT)
        return answer

    def terminate(
        self, name: bytes, request: Message, via: bytes, stored: Route | None
    ) -> Steps[Message]:
        """Sends the STR, and forgets the route once the PCF no longer has the session.

        After any other outcome we send the STR again ourselves, since the AF will not.
        """
        route = stored or _named_route(request, via, self._host)
        data, result = forwarding.to_pcf(request, via, route), 0
        self._endings.suspects.pop(name, None)
        window = self.terminations
        if not (has_place := window.try_enter(route.pcf)):
            self._queued.add(name)
            try:
                has_place = yield window.enter(route.pcf)
            finally:
                self._queued.discard(name)
        began = monotonic()
        try:
            if not has_place:
                raise DiameterError(codes.TOO_BUSY, f"too many STRs wait for {route.pcf.decode()}")
            answer: Message = yield self._sender.request(route.pcf, data, resolve=bool(stored))
            result = answer.result
        finally:
            if has_place:
                window.leave(route.pcf, began)
            self._modifying.discard(name)
            self._unstored.discard(name)
            if result // 1000 == 2 or result == codes.UNKNOWN_SESSION_ID:
                self._book.forget(name, route)
            elif stored:
                self._endings.end(name, route, Reason.HUNG_UP)
            else:
                self._endings.hung_up(name, route.af, route)
        if result // 1000 == 5 and stored and self._is_new(route):
            # The PCF may still be working on the first AAR.
            self._endings.stray(route, Reason.UNANSWERED)
        elif route.ending and route.ending.reason == Reason.UNANSWERED and result // 1000 == 2:
            self._endings.forget_stray(route)
        return answer

    def pass_to_af(self, name: bytes, request: Message, via: bytes) -> Steps[Message]:
        """Sends a PCF's RAR or ASR to the AF that it names.

        If no process is connected to that AF, it goes to the peer that the session's requests came
        from. An ASR that does not arrive is sent again later.
        """
        peer, route = forwarding.destination(request), None
        try:
            if route := (yield from self._routes.read(name)):
                request.event.ue, request.event.pcf = route.ue, route.pcf_name
        except StoreError:
            if not (self._sender.is_connected(peer) or (yield self._sender.has_holder(peer))):
                raise
        finally:
            if request.command == codes.ABORT_SESSION:
                self._endings.aborted(name, via, lifecycle.abort_cause(request))
        is_elsewhere = route and route.via != peer and not self._sender.is_connected(peer)
        if route and is_elsewhere and not (yield self._sender.has_holder(peer)):
            peer = route.via
        if peer in (b"", self._host):
            raise forwarding.unknown_session()
        data = forwarding.relayed(request, via, peer)
        answer: Message = yield self._sender.send_to_af(peer, data, route.link if route else 0)
        if route and route.pcf == via and peer in (route.via, route.af_name):
            self._endings.af_answered(name, route, answer)
        return answer

    def _is_new(self, route: Route) -> bool:
        """Whether the session's first AAR may still be under way."""
        return time() - route.since < self._timeout

    def _take_on(self, name: bytes, route: Route) -> Steps[None]:
        """Stores the route of a session that began without us, now or when the store is back."""

        async def add() -> None:
            if name in self._unstored:
                self._book.list_live(name, route)
                await self._routes.add(name, route, keep=True)
                self._unstored.discard(name)

        self._unstored.add(name)
        try:
            yield add()
        except StoreError:
            self._endings.defer(add)

    def _amendment(
        self, name: bytes, request: Message, answer: Message, via: bytes, route: Route
    ) -> Change | None:
        """The write of what an accepted AAR has changed of its route, if anything."""
        authorized, state = lifecycle.authorized_seconds(request, answer), answer.link.state
        if authorized == route.authorized and via == route.via and state == route.pcf_state:
            return None
        members = {"via": via, "authorized": authorized, "pcf_state": state}
        return functools.partial(self._amend, name, route, members)

    async def _amend(self, name: bytes, route: Route, members: Json) -> None:
        if (amended := await self._routes.amend(name, route, **members)) and amended.is_live:
            self._book.list_live(name, amended)


def _named_route(request: Message, via: bytes, host: bytes) -> Route:
    """The route to the PCF that a request names, for a session that has none stored."""
    route = forwarding.route_named_by(request, via, host)
    request.event.pcf = route.pcf
    return route


def _has_opened(request: Message, route: Route) -> bool:
    """Whether a worker that was lost has stored this route for this very request."""
    return route.link == request.link.id and 0 < request.delegated_at <= route.began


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

    def prepare(self, name: bytes, route: Route) -> None:
        """Marks a new route as that of a session whose end we will not see."""
        route.af = b""

    def establish(self, name: bytes, request: Message, route: Route, lasts: bool) -> Message:
        if route.ue:
            self._routes.by_ue.list_session(name, route.ue, by_each_name=route.unbound)
            _REDIRECTED[request.event.placed] += 1
        return self.modify(name, request, route.via, route)

    def modify(self, name: bytes, request: Message, via: bytes, stored: Route | None) -> Message:
        pcf = (stored or _named_route(request, via, self._node.host)).pcf
        _, port = self._dialler.address_of(pcf)
        avps = forwarding.redirection(pcf, port, self._tls, self._lifetime)
        return self._node.answer(request, codes.REDIRECT_INDICATION, avps)

    terminate = modify
