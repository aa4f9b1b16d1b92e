"""Taking a session's requests to the PCF that routing has found.

`relay` reaches a PCF that has Diameter, and `n5` translates for one that has not.
"""

from nf.bsf.lookup import Match
from nf.diameter import codes
from nf.diameter.message import Message
from nf.diameter.node import Node
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.lifecycle.endings import Endings
from nf.rx.procedures.n5.translation import Translator
from nf.rx.procedures.relay.agents import Proxy, Redirect
from nf.rx.rules import forwarding, lifecycle
from nf.rx.rules.forwarding import FirstAar
from nf.rx.rules.lifecycle import ENDED_SECONDS, Reason
from nf.rx.store.routes import UnstoredError
from nf.store.errors import OutageError, StoreError
from nf.store.steps import Steps

Routed = Message | Steps[Message]
"""The answer to a request, or the procedure that gets it from a Diameter peer."""


class Sessions:
    """Opens, modifies and terminates sessions. A method that fails raises DiameterError.

    `name` is the digest of the Session-Id, and `via` is the peer that the request came from.
    """

    def __init__(
        self,
        node: Node,
        book: SessionBook,
        endings: Endings,
        agent: Proxy | Redirect,
        translator: Translator,
    ) -> None:
        self._node = node
        self._book = book
        self._routes = book.routes
        self._endings = endings
        self._agent = agent
        self._translator = translator

    def open(self, aar: FirstAar, route: Route, where: Match | str = "") -> Steps[Routed]:
        """Stores the route of a new session, and asks its PCF.

        If the route names no Diameter peer, `where` is the UE's binding or the PCF's API root.
        """
        name, request = aar.name, aar.request
        request.event.ue, request.event.pcf, request.event.onward = route.ue, route.pcf, ""
        lasts = not forwarding.is_restoration(request)
        if not route.pcf:
            target = self._translator.target(where, aar.ue)
            if lasts:
                told = yield self._translator.open(name, request, route, target)
            else:
                told = yield self._translator.restore(request, target)
            return self._node.answer(request, codes.SUCCESS, told)
        self._agent.prepare(name, route)
        try:
            earlier = yield from self._routes.propose(name, route)
        except StoreError as error:
            if not isinstance(error, UnstoredError):
                self._endings.refused(name, route)
            raise
        if earlier:
            # A copy of this request was first, so this one modifies the session of that copy.
            adopted = yield from self._routes.adopt(name, earlier, route.ue)
            return (yield from self.modify(name, request, route.via, adopted))
        return self._agent.establish(name, request, route, lasts)

    def modify(
        self, name: bytes, request: Message, via: bytes, route: Route | None
    ) -> Steps[Routed]:
        """Rx session modification by the AF. Without a route, the request must name its PCF."""
        if route:
            event = request.event
            event.ue, event.pcf, event.placed = route.ue, route.pcf_name, ""
            _check_sender(request, via, route)
            if route.ending:
                yield self._routes.shorten_unless_live(name, ENDED_SECONDS)
                raise forwarding.unknown_session()
            self._routes.by_ue.keep_listed(name, route, bool(request.flags & codes.RETRANSMITTED))
            if route.translation:
                told = yield self._translator.update(name, request, via, route)
                return self._node.answer(request, codes.SUCCESS, told)
        return self._agent.modify(name, request, via, route)

    def terminate(
        self, name: bytes, request: Message, via: bytes, route: Route | None
    ) -> Steps[Routed]:
        """Rx session termination by the AF."""
        if route:
            request.event.ue, request.event.pcf = route.ue, route.pcf_name
            _check_sender(request, via, route)
            if route.ending and not lifecycle.awaits_str(route):
                try:
                    yield self._book.end_same(name, route, Reason.HUNG_UP)
                except OutageError:
                    self._endings.end(name, route, Reason.HUNG_UP)
                return self._node.answer(request, codes.SUCCESS)
            if route.translation:
                told = yield self._translator.end(name, request, route)
                return self._node.answer(request, codes.SUCCESS, told)
        return self._agent.terminate(name, request, via, route)


def _check_sender(request: Message, via: bytes, route: Route) -> None:
    if route.intruders and forwarding.af_of(request, via) in route.intruders:
        raise forwarding.unknown_session()


def answer_to(routing: Steps[Routed]) -> Steps[Message]:
    """Routes a request, and also waits for its answer."""
    routed = yield from routing
    return routed if isinstance(routed, Message) else (yield from routed)
