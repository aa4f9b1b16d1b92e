"""The requests that we make ourselves: a RAR or an ASR for an AF, and an STR in an AF's name."""

from collections.abc import Awaitable
from time import monotonic

from nf.base.tap import Tap
from nf.diameter import codes
from nf.diameter.dispatch import Exchange
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.rx.model import Ending, Route
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules import lifecycle


class OwnRequests:
    """Sends a request and shows it to the trace. Gives the answer, or raises DiameterError."""

    def __init__(
        self, node: Node, sender: Sender, directory: Directory, tap: Tap[Exchange]
    ) -> None:
        self._node = node
        self._sender = sender
        self._directory = directory
        self._tap = tap
        self.is_answering = sender.is_answering
        self.is_known = sender.is_known

    async def ask_af(self, route: Route, command: int, avps: bytes) -> Message:
        data = self._node.session_request(command, lifecycle.session_id(route), avps)
        sending = self._sender.send_to_af(route.via, data, route.link)
        return await self._traced(route, route.via, data, sending)

    async def terminate(self, route: Route, ending: Ending) -> Message:
        avps = lifecycle.termination(route, ending, await self._directory.realm_of(route.pcf))
        af = route.af_name, lifecycle.af_realm(route)
        data = self._node.session_request(codes.SESSION_TERMINATION, route.session_id, avps, af)
        sending = self._sender.ask(route.pcf, data, resolve=True)
        return await self._traced(route, route.pcf, data, sending)

    async def _traced(
        self, route: Route, peer: bytes, data: bytes, sending: Awaitable[Message]
    ) -> Message:
        started = monotonic()
        try:
            answer = await sending
        except DiameterError as error:
            self._trace(route, peer, data, error, started)
            raise
        self._trace(route, peer, data, answer, started)
        return answer

    def _trace(
        self,
        route: Route,
        peer: bytes,
        data: bytes,
        answer: Message | DiameterError,
        started: float,
    ) -> None:
        if self._tap.listener:
            request = Message(data)
            request.subject = route.ue
            if route.ending:
                request.remark = f"the session has ended: {route.ending.reason}"
            if isinstance(answer, DiameterError):
                answer = self._node.refusal(request, answer)
            self._tap.listener(Exchange(peer, request, answer, monotonic() - started))
