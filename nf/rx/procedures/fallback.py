"""Finding the PCF of a UE that has no binding, by asking those in `diameter.fallback` in turn.

A PCRF registers no bindings, and neither has a PCF for the sessions that began before we were its
BSF. So the AAR itself is the question: a PCF that does not have the UE answers 5065.
"""

from msgspec.structs import replace

from nf.bsf.lookup import Match, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.rx.model import Route
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.sessions import Sessions, answer_to
from nf.rx.rules import forwarding
from nf.rx.rules.avps import IP_CAN_SESSION_NOT_AVAILABLE
from nf.rx.rules.n5.answers import RefusedError
from nf.rx.rules.ue import ue_of
from nf.rx.store.routes import Routes, decoded
from nf.store.steps import Steps

# Besides its answer, an entry may take this long to be dialled and to have its route stored.
_MARGIN_SECONDS = 2


class Fallback:
    """Opens a session at the first entry that has its UE. A fault of the store ends the search."""

    def __init__(
        self,
        node: Node,
        settings: DiameterSettings,
        routes: Routes,
        directory: Directory,
        sessions: Sessions,
    ) -> None:
        self._node = node
        self._entries = settings.fallback_entries()
        self._longest = len(self._entries) * (settings.timeout + _MARGIN_SECONDS)
        self._routes = routes
        self._directory = directory
        self._sessions = sessions

    def after_binding(
        self, name: bytes, request: Message, route: Route, ue: UeQuery, match: Match
    ) -> Steps[Message]:
        """Asks the binding's PCF, and searches only if that one says that it does not have the UE.

        A PCF may leave a binding behind, whose address then goes to a UE of another PCF.
        """
        answer, _ = yield from self._ask(name, request, route, ue, match)
        if answer.result != IP_CAN_SESSION_NOT_AVAILABLE:
            return answer
        yield self._routes.retract(name, route)
        return (yield from self.search(name, request, route.via, ue)) or answer

    def search(
        self, name: bytes, request: Message, via: bytes, ue: UeQuery
    ) -> Steps[Message | None]:
        """The answer to a first AAR, or None if every entry says that it does not have the UE.

        Copies of the AAR take turns, since the route changes from one entry to the next.
        """
        lease = self._routes.search_lease(name)
        if not (yield lease.take(self._longest, self._longest)):
            raise DiameterError(codes.TOO_BUSY, "a copy of this request is still being routed")
        try:
            found = decoded((yield self._routes.read(name)))
            if not found:
                return (yield from self._ask_each(name, request, via, ue))
        finally:
            yield lease.release()
        return (yield from answer_to(self._sessions.modify(name, request, via, found)))

    def _ask_each(
        self, name: bytes, request: Message, via: bytes, ue: UeQuery
    ) -> Steps[Message | None]:
        """Asks the entries in turn. One that fails is passed over.

        It may have had the UE, though. So if no other has it, the first failure is the answer.
        """
        named, failure = ue_of(ue), None
        for place, entry in enumerate(self._entries, 1):
            request.subject, request.placed = named, "fallback"
            request.remark = f"placed by entry {place} of diameter.fallback"
            peer, root = (entry, "") if isinstance(entry, bytes) else (b"", entry)
            realm = (yield self._directory.realm_of(peer)) if peer else b""
            route = forwarding.new_route(request, via, named, peer, realm)
            route = replace(route, nonce=request.end_to_end)
            answer, is_pcfs = yield from self._ask(name, request, route, ue, root)
            if (result := answer.result) // 1000 == 2 or result == codes.REDIRECT_INDICATION:
                return answer
            yield self._routes.retract(name, route)
            if is_pcfs and forwarding.shows_ue_is_known(result):
                return answer
            if result != IP_CAN_SESSION_NOT_AVAILABLE:
                failure = failure or answer
        request.subject, request.placed = None, ""
        request.remark = "no entry of diameter.fallback took the session"
        return failure

    def _ask(
        self, name: bytes, request: Message, route: Route, ue: UeQuery, where: Match | str
    ) -> Steps[tuple[Message, bool]]:
        """Opens the session at one PCF. Gives the answer, and whether it is that PCF's verdict."""
        try:
            return (
                yield from answer_to(self._sessions.open(name, request, route, ue, where))
            ), True
        except DiameterError as error:
            return self._node.refusal(request, error), isinstance(error, RefusedError)
