"""A command's own connection to a Diameter node, with one request under way at a time."""

import asyncio
import contextlib
from collections.abc import Callable
from ipaddress import ip_address

from nf.admin.probe.dialling import Stream
from nf.admin.probe.steps import FailedError
from nf.diameter import codes
from nf.diameter.message import HEADER_LENGTH, DiameterError, Message, framed_length
from nf.diameter.node import Node
from nf.rx.rules.avps import GROUPED, RX

# The cause that keeps a node from trying to connect to us again.
_DO_NOT_WANT_TO_TALK_TO_YOU = 2
_MAX_MESSAGE_BYTES = 1 << 20


class HungUpError(FailedError):
    """The node has closed the connection in place of an answer."""


class Conversation:
    """Asks the node, and meanwhile answers its requests. A failure raises FailedError."""

    def __init__(
        self,
        stream: Stream,
        name: str,
        serve: Callable[[Message], int] = lambda request: codes.UNKNOWN_SESSION_ID,
    ) -> None:
        """`name` is our Origin-Host. `serve` gives the result for a RAR or an ASR."""
        self.node = Node(name.encode(), name.partition(".")[2].encode(), RX, GROUPED)
        self.address = ip_address(stream.writer.get_extra_info("sockname")[0])
        self.dismissal: Message | None = None
        """The node's own DPR. Only `leave` answers it, so that an STR can still go first."""
        self._stream = stream
        self._serve = serve
        self._asked = 0
        self._header = b""

    async def greet(self) -> Message:
        """Exchanges capabilities, and returns the CEA."""
        return await self.ask("CER", self.node.capabilities_request(self.address))

    async def ask(self, name: str, request: bytes) -> Message:
        """Returns the answer to a request. A late answer to an earlier one is passed over."""
        self._asked += 1
        self._send(request, self._asked.to_bytes(4))
        while True:
            message = await self.take(f"the {name} unanswered")
            hop = int.from_bytes(message.hop_by_hop)
            if not (message.flags & codes.REQUEST or 0 < hop < self._asked):
                break
        if message.flaw or hop != self._asked:
            raise FailedError(f"the answer to the {name} is malformed")
        return message

    async def take(self, at_stake: str) -> Message:
        """Returns the next message, which is answered if it is a request. It may be cancelled."""
        read = self._stream.reader.readexactly
        try:
            self._header = self._header or await read(HEADER_LENGTH)
            rest = await read(framed_length(self._header, 0, _MAX_MESSAGE_BYTES) - HEADER_LENGTH)
        except (asyncio.IncompleteReadError, OSError):
            raise HungUpError(f"the connection was closed with {at_stake}") from None
        except DiameterError as error:
            raise FailedError(f"what the node sends is not Diameter: {error}") from None
        message, self._header = Message(self._header + rest, GROUPED), b""
        if message.flags & codes.REQUEST:
            if message.command == codes.DISCONNECT_PEER:
                self.dismissal = message
            elif message.command in (codes.RE_AUTH, codes.ABORT_SESSION):
                self._answer(message, self._serve(message))
            elif message.command == codes.DEVICE_WATCHDOG:
                self._answer(message, codes.SUCCESS)
            else:
                self._answer(message, codes.COMMAND_UNSUPPORTED)
        return message

    async def leave(self) -> None:
        """Disconnects in order. The caller then closes the stream."""
        if self.dismissal:
            self._answer(self.dismissal, codes.SUCCESS)
            return
        # Many nodes hang up as soon as they are asked to disconnect.
        with contextlib.suppress(HungUpError):
            await self.ask("DPR", self.node.disconnect_request(_DO_NOT_WANT_TO_TALK_TO_YOU))

    def _answer(self, request: Message, result: int) -> None:
        self._send(self.node.answer(request, result).data, request.hop_by_hop)

    def _send(self, data: bytes, hop: bytes) -> None:
        self._stream.send(data[:12] + hop + data[16:])
