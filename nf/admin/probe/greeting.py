"""Greeting a Diameter node: the capabilities exchange, a watchdog request and a disconnection.

The probe has a name of its own, so the node takes it for no peer that it knows.
"""

import contextlib

from nf.admin.probe.conversation import Conversation, HungUpError
from nf.admin.probe.dialling import Stream
from nf.admin.probe.steps import FailedError, SkippedError
from nf.base.hosts import HostList
from nf.diameter import codes
from nf.diameter.message import identity
from nf.diameter.settings import DiameterSettings
from nf.rx.procedures.operator.peers import PROBE_PREFIX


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
        self._conversation = Conversation(stream, self.name)

    async def exchange(self) -> int:
        """Holds the conversation, and closes the connection. Returns the result of the CEA."""
        conversation, node = self._conversation, self._conversation.node
        with contextlib.closing(self._stream.writer):
            answer = await conversation.greet()
            self.peer = identity(answer.first(codes.ORIGIN_HOST))
            if answer.result != codes.SUCCESS:
                return answer.result
            watchdog = await conversation.ask("DWR", node.watchdog_request())
            await conversation.leave()
        node.check_capabilities(answer)
        if watchdog.result != codes.SUCCESS:
            raise FailedError(f"the answer to the DWR has the result {watchdog.result}")
        return codes.SUCCESS

    async def with_nf(self, expected: bytes) -> str:
        """The step at nf's own port. `diameter.allow` may rightly keep the probe out.

        `expected` is the identity that the node must have, or empty if any will do.
        """
        allow, address = HostList(self._settings.allow), self._conversation.address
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
