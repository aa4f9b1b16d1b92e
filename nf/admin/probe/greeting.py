"""Greeting a Diameter node: the capabilities exchange, a watchdog request and a disconnection.

The probe has a name of its own, so the node takes it for no peer that it knows.
"""

import asyncio
import contextlib
import itertools
from ipaddress import ip_address

from nf.admin.probe.dialling import Stream
from nf.admin.probe.steps import FailedError, SkippedError
from nf.base.hosts import HostList
from nf.diameter import codes
from nf.diameter.message import HEADER_LENGTH, DiameterError, Message, avp, framed_length, identity
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.rx.procedures.operator.peers import PROBE_PREFIX
from nf.rx.rules.avps import GROUPED, RX

# The cause that keeps a node from trying to connect to us again.
_DO_NOT_WANT_TO_TALK_TO_YOU = 2
_MAX_MESSAGE_BYTES = 1 << 20


class HungUpError(FailedError):
    """The node has closed the connection in place of an answer."""


def own_name(settings: DiameterSettings) -> str:
    """The probe's Origin-Host. It is one that `diameter.allow` admits, if there is such a one."""
    allow = HostList(settings.allow)
    usual = PROBE_PREFIX + (settings.realm.decode() or "invalid")
    names = [usual, *(name.replace("*.", PROBE_PREFIX) for name in allow.names)]
    return next((n for n in names if n.startswith(PROBE_PREFIX) and allow.has_name(n)), usual)


class Greeting:
    """One short conversation with a Diameter node."""

    def __init__(self, stream: Stream, settings: DiameterSettings) -> None:
        self.name = own_name(settings)
        self.peer = b""
        """The node's Origin-Host, once it has answered."""
        self._stream = stream
        self._settings = settings
        self._node = Node(
            self.name.encode(), self.name.removeprefix(PROBE_PREFIX).encode(), RX, GROUPED
        )
        self._address = ip_address(stream.writer.get_extra_info("sockname")[0])
        self._hop_ids = itertools.count(1)

    async def exchange(self) -> int:
        """Holds the conversation, and closes the connection. Returns the result of the CEA."""
        node = self._node
        with contextlib.closing(self._stream.writer):
            answer = await self._ask("CER", node.capabilities_request(self._address))
            self.peer = identity(answer.first(codes.ORIGIN_HOST))
            if answer.result != codes.SUCCESS:
                return answer.result
            watchdog = await self._ask("DWR", node.watchdog_request())
            cause = avp(codes.DISCONNECT_CAUSE, _DO_NOT_WANT_TO_TALK_TO_YOU)
            leaving = Message(node.disconnect_request()).rewritten([codes.DISCONNECT_CAUSE], cause)
            # Many nodes hang up as soon as they are asked to disconnect.
            with contextlib.suppress(HungUpError):
                await self._ask("DPR", leaving)
        node.check_capabilities(answer)
        if watchdog.result != codes.SUCCESS:
            raise FailedError(f"the answer to the DWR has the result {watchdog.result}")
        return codes.SUCCESS

    async def with_nf(self, expected: bytes) -> str:
        """The step at nf's own port. `diameter.allow` may rightly keep the probe out.

        `expected` is the identity that the node must have, or empty if any will do.
        """
        allow, address = HostList(self._settings.allow), self._address
        try:
            result = await self.exchange()
        except HungUpError as error:
            if self.peer:
                raise
            if allow.networks and not allow.has_address(address):
                reason = f"the port is open, but diameter.allow does not admit {address}"
                raise SkippedError(reason) from None
            needs = f"diameter.allow must admit {address}, and TLS must be the same at both ends"
            if self._stream.writer.get_extra_info("ssl_object"):
                needs = f"diameter.allow must admit {address}, and mutual TLS the certificate"
            raise FailedError(f"{error}; {needs}") from None
        peer = self.peer.decode()
        if expected and self.peer != expected:
            raise FailedError(f"the node there calls itself {peer}, and not {expected.decode()}")
        if result == codes.UNKNOWN_PEER:
            if self._settings.enabled and (not allow.names or allow.has_name(self.name)):
                raise FailedError(f"{peer} refuses {self.name}, which these settings admit")
            raise SkippedError(f"{peer} answers, but diameter.allow does not admit {self.name}")
        if result != codes.SUCCESS:
            raise FailedError(f"{peer} answers the CER with the result {result}")
        return f"{peer} answers CER, DWR and DPR"

    async def _ask(self, name: str, request: bytes) -> Message:
        hop, send = next(self._hop_ids).to_bytes(4), self._stream.send
        try:
            send(request[:12] + hop + request[16:])
            while (message := await self._read()).flags & codes.REQUEST:
                if message.command == codes.DEVICE_WATCHDOG:
                    answer = self._node.answer(message, codes.SUCCESS).data
                    send(answer[:12] + message.hop_by_hop + answer[16:])
        except (asyncio.IncompleteReadError, OSError):
            raise HungUpError(f"the connection was closed with the {name} unanswered") from None
        except DiameterError as error:
            raise FailedError(f"the answer to the {name} is not Diameter: {error}") from None
        if message.flaw or message.hop_by_hop != hop:
            raise FailedError(f"the answer to the {name} is malformed")
        return message

    async def _read(self) -> Message:
        header = await self._stream.reader.readexactly(HEADER_LENGTH)
        rest = framed_length(header, 0, _MAX_MESSAGE_BYTES) - HEADER_LENGTH
        return Message(header + await self._stream.reader.readexactly(rest), GROUPED)
