"""Finding the PCF of a UE that has no binding.

A PCRF registers no bindings, and neither has a PCF for the sessions that began before we were its
BSF. So the AAR goes to the listed peer that it names, or else to the entries of `diameter.fallback`
in turn. The AAR itself is the question: a PCF that does not have the UE answers 5065.

During that search the session's route is provisional, and changes from one entry to the next. A
lease makes the session's other requests wait for the outcome.
"""

import functools

from msgspec.structs import replace

from nf.bsf.lookup import Match
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, UnansweredError
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings, as_identity
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.endings import Endings, unanswered
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.sessions import Sessions, answer_to
from nf.rx.rules import forwarding, lifecycle
from nf.rx.rules.avps import IP_CAN_SESSION_NOT_AVAILABLE
from nf.rx.rules.forwarding import FirstAar
from nf.rx.rules.lifecycle import Reason
from nf.rx.rules.n5.answers import RefusedError
from nf.rx.store.routes import PROPOSAL_SECONDS, Routes
from nf.store.errors import StoreError
from nf.store.patterns.lease import Lease
from nf.store.steps import Steps

# Besides its answer, an entry may take this long to be dialled and to have its route stored.
_MARGIN_SECONDS = 2


class Fallback:
    """Opens the session of a UE without a binding. A fault of the store ends the search."""

    def __init__(
        self,
        node: Node,
        settings: DiameterSettings,
        routes: Routes,
        directory: Directory,
        sessions: Sessions,
        endings: Endings,
    ) -> None:
        self._endings = endings
        self._node = node
        self._routes = routes
        self._directory = directory
        self._sessions = sessions
        self.reconfigure(settings)

    def reconfigure(self, settings: DiameterSettings) -> None:
        """Takes new settings. A search that is under way goes on through the old entries."""
        self.entries = settings.fallback_entries()
        self._listed = frozenset(map(as_identity, settings.pcfs))
        self._per_entry = settings.timeout + _MARGIN_SECONDS
        self._patience = len(self.entries) * self._per_entry

    def named_peer(self, request: Message) -> bytes:
        """The listed peer that is a request's Destination-Host, or else nothing."""
        if codes.DESTINATION_HOST not in request.places:
            return b""
        return peer if (peer := forwarding.destination(request)) in self._listed else b""

    def place(self, aar: FirstAar) -> Steps[Message | None]:
        """The answer to a first AAR, or None if there is no PCF that could have its UE."""
        if peer := self.named_peer(request := aar.request):
            route = forwarding.unbound_route(aar, peer)
            request.event.placed = "destination_host"
            request.event.remark = "placed by its Destination-Host"
            return (yield from answer_to(self._sessions.open(aar, route)))
        return (yield from self.search(aar)) if self.entries else None

    def after_binding(self, aar: FirstAar, route: Route, match: Match) -> Steps[Message]:
        """Asks the binding's PCF, and others only if that one says that it does not have the UE.

        A PCF may leave a binding behind, whose address then goes to a UE of another PCF.
        """
        answer, _ = yield from self._ask(aar, route, match)
        is_named = route.pcf and route.pcf == self.named_peer(aar.request)
        if answer.result != IP_CAN_SESSION_NOT_AVAILABLE or is_named:
            return answer
        yield self._routes.retract(aar.name, route)
        event = aar.request.event
        asked = event.pcf, event.onward, event.placed
        if not (found := (yield from self.place(aar))):
            event.pcf, event.onward, event.placed = asked
        event.ue = event.ue or match.ue
        return found or answer

    def search(self, aar: FirstAar) -> Steps[Message | None]:
        """The answer to a first AAR, or None if every entry says that it does not have the UE."""
        lease = self._routes.search_lease(name := aar.name)
        if not (yield lease.take(self._per_entry, self._patience)):
            raise DiameterError(codes.TOO_BUSY, "a copy of this request is still being routed")
        try:
            found = yield from self._routes.read_if_known(name)
            if not found:
                return (yield from self._ask_each(aar, lease))
            if found.provisional or (found.ending and lifecycle.may_begin_again(found.ending)):
                # An earlier search was cut off, perhaps after that peer had opened the session.
                yield self._routes.retract(name, found)
                answer = yield from self._ask_each(aar, lease)
                if found.pcf and found.is_live:
                    if answer and not codes.is_success_or_redirect(answer.result):
                        yield from self._routes.put(name, found)
                    else:
                        self._endings.stray(found, Reason.UNANSWERED)
                return answer
        finally:
            yield lease.release()
        return (yield from answer_to(self._sessions.modify(name, aar.request, aar.via, found)))

    def settled_route(self, name: bytes) -> Steps[Route | None]:
        """A session's route, once any search for its PCF has ended."""
        yield self._routes.search_lease(name).wait_until_free(self._patience)
        return (yield from self._routes.read(name))

    def _ask_each(self, aar: FirstAar, lease: Lease) -> Steps[Message | None]:
        """Asks the entries in turn. One that fails is passed over.

        It may have had the UE, though. So if no other has it, the first failure is the answer. If
        a Diameter peer was silent, its route then stays a little, in case an STR follows.
        """
        name, request, failure, silent = aar.name, aar.request, None, None
        event, failed_at = request.event, (b"", "")
        for place, entry in enumerate(self.entries, 1):
            if place > 1:
                yield lease.hold(self._per_entry)
            event.remark = f"placed by entry {place} of diameter.fallback"
            peer, root = (entry, "") if isinstance(entry, bytes) else (b"", entry)
            realm = (yield self._directory.realm_of(peer)) if peer else b""
            route = replace(forwarding.unbound_route(aar, peer, realm), provisional=True)
            event.placed = "fallback"
            answer, error = yield from self._ask(aar, route, root)
            is_placed = codes.is_success_or_redirect(answer.result)
            if is_placed and not forwarding.is_restoration(request):
                confirm = functools.partial(self._routes.amend, name, route, provisional=False)
                try:
                    if peer:
                        yield confirm()
                except StoreError:
                    # The PCF's answer stands.
                    self._endings.defer(confirm)
                return answer
            yield self._routes.retract(name, route)
            if is_placed or _is_verdict(answer, error):
                return answer
            if answer.result != IP_CAN_SESSION_NOT_AVAILABLE and not failure:
                failure, failed_at = answer, (event.pcf, event.onward)
            if peer and isinstance(error, UnansweredError):
                silent = silent or route
        if silent:
            yield from self._routes.propose(name, unanswered(silent), PROPOSAL_SECONDS)
        event.ue, (event.pcf, event.onward) = None, failed_at
        event.placed = "fallback" if failure else ""
        event.remark = "no entry of diameter.fallback took the session"
        return failure

    def _ask(
        self, aar: FirstAar, route: Route, where: Match | str
    ) -> Steps[tuple[Message, DiameterError | None]]:
        """Opens the session at one PCF. Gives the answer, and any error that we made it from."""
        opening = self._sessions.open(aar, route, where)
        try:
            return (yield from answer_to(opening)), None
        except DiameterError as error:
            return self._node.refusal(aar.request, error), error


def _is_verdict(answer: Message, error: DiameterError | None) -> bool:
    """Whether a PCF itself has refused the service, and so has found the UE."""
    is_pcfs = not error or (isinstance(error, RefusedError) and error.has_cause)
    return is_pcfs and forwarding.shows_ue_is_known(answer.result)
