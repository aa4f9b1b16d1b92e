"""The requests that we make ourselves: a RAR or an ASR for an AF, and an STR in an AF's name."""

from collections.abc import Awaitable
from time import monotonic

from nf.diameter import codes
from nf.diameter.dispatch import Record
from nf.diameter.message import DiameterError, Message
from nf.diameter.node import Node
from nf.rx.model import Ending, Route
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.sending import Sender
from nf.rx.rules import lifecycle


class OwnRequests:
    """Sends a request and records its event. Gives the answer, or raises DiameterError."""

    def __init__(self, node: Node, sender: Sender, directory: Directory, record: Record) -> None:
        self._node = node
        self._sender = sender
        self._directory = directory
        self._record = record
        self.is_answering = sender.is_answering
        self.is_known = sender.is_known

    async def ask_af(self, route: Route, command: int, avps: bytes) -> Message:
        data = self._node.session_request(command, lifecycle.session_id(route), avps)
        sending = self._sender.send_to_af(route.via, data, route.link)
        return await self._recorded(route, route.via, data, sending)

    async def terminate(self, route: Route, ending: Ending) -> Message:
        avps = lifecycle.termination(route, ending, await self._directory.realm_of(route.pcf))
        af = route.af_name, lifecycle.af_realm(route)
        data = self._node.session_request(codes.SESSION_TERMINATION, route.session_id, avps, af)
        sending = self._sender.ask(route.pcf, data, resolve=True)
        return await self._recorded(route, route.pcf, data, sending)

    async def _recorded(
        self, route: Route, peer: bytes, data: bytes, sending: Awaitable[Message]
    ) -> Message:
        started, request = monotonic(), Message(data)
        event = request.event
        event.ue, event.pcf, event.is_ours = route.ue, route.pcf_name, True
        if route.ending:
            event.remark = f"the session has ended: {route.ending.reason}"
        try:
            answer = await sending
        except DiameterError as error:
            self._record(peer, request, self._node.refusal(request, error), started)
            raise
        self._record(peer, request, answer, started)
        return answer
