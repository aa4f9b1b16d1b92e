"""The messages that we make in our own name (RFC 6733 clauses 5.3 to 5.5, 6.2 and 7.2). No I/O."""

import functools
import itertools
import secrets
from ipaddress import IPv4Address, IPv6Address

from nf.diameter import codes
from nf.diameter.message import Avps, DiameterError, Message, address_value, avp, encode

_MAX_REASON = 512
_REBOOTING = 0


class Node:
    """Our own Diameter node. It builds our messages and checks a peer's capabilities."""

    def __init__(
        self, host: bytes, realm: bytes, application: int, grouped: frozenset[int]
    ) -> None:
        """`application` is the 3GPP application that we serve. `grouped` are its grouped AVPs."""
        self.grouped = grouped
        self.host = host
        self.application = application
        self._origin = _origin(host, realm)
        self._auth = avp(codes.AUTH_APPLICATION_ID, application)
        # Many processes share the identity, so each counts from a random number of its own.
        self._end_to_end = itertools.count(secrets.randbits(32))

    def session_request(
        self,
        command: int,
        session_id: bytes,
        avps: bytes,
        sender: tuple[bytes, bytes] | None = None,
    ) -> bytes:
        """A request in our own name, or in that of a `sender` with this host and realm."""
        origin = _origin(*sender) if sender else self._origin
        avps = avp(codes.SESSION_ID, session_id) + self._auth + origin + avps
        return self._request(codes.PROXIABLE, command, self.application, avps)

    def capabilities_request(self, address: IPv4Address | IPv6Address) -> bytes:
        avps = self._origin + self.capabilities(address)
        return self._request(0, codes.CAPABILITIES_EXCHANGE, 0, avps)

    def watchdog_request(self) -> bytes:
        return self._request(0, codes.DEVICE_WATCHDOG, 0, self._origin)

    def disconnect_request(self, cause: int = _REBOOTING) -> bytes:
        avps = self._origin + avp(codes.DISCONNECT_CAUSE, cause)
        return self._request(0, codes.DISCONNECT_PEER, 0, avps)

    def capabilities(self, address: IPv4Address | IPv6Address) -> bytes:
        """The AVPs that state our capabilities in a CER or CEA.

        They name the application both with and without its vendor, because Kamailio needs both.
        """
        vendors = avp(codes.VENDOR_ID, codes.VENDOR_3GPP) + self._auth
        return (
            avp(codes.HOST_IP_ADDRESS, address_value(address))
            + avp(codes.VENDOR_ID, 0)
            + avp(codes.PRODUCT_NAME, b"nf-cluster")
            + avp(codes.SUPPORTED_VENDOR_ID, codes.VENDOR_3GPP)
            + avp(codes.SUPPORTED_VENDOR_ID, codes.VENDOR_ETSI)
            + self._auth
            + avp(codes.VENDOR_SPECIFIC_APPLICATION_ID, vendors)
        )

    def check_capabilities(self, offer: Avps) -> None:
        """Raises DiameterError unless a peer offers our application or is a relay.

        A peer that insists on starting TLS after the capabilities exchange is refused too.
        """
        offered = offer.integers(codes.AUTH_APPLICATION_ID)
        for group in offer.groups(codes.VENDOR_SPECIFIC_APPLICATION_ID):
            offered += group.integers(codes.AUTH_APPLICATION_ID)
        if self.application not in offered and codes.RELAY_APPLICATION not in offered:
            reason = f"application {self.application} is not offered"
            raise DiameterError(codes.NO_COMMON_APPLICATION, reason)
        if 0 not in (offer.integers(codes.INBAND_SECURITY_ID) or [0]):
            reason = "TLS must begin with the connection, and not after the capabilities exchange"
            raise DiameterError(codes.NO_COMMON_SECURITY, reason)

    def answer(self, request: Message, result: int, avps: bytes = b"") -> Message:
        flags = request.flags & codes.PROXIABLE | (codes.ERROR if result // 1000 == 3 else 0)
        sessions = request.all(codes.SESSION_ID)
        whole = (
            (avp(codes.SESSION_ID, sessions[0]) if sessions else b"")
            + (self._auth if request.command == codes.AA else b"")
            + _outcome(result)
            + self._origin
            + avps
            + _proxy_info(request)
        )
        return Message(
            encode(flags, request.command, request.application, request.end_to_end, whole)
        )

    def refusal(self, request: Message, error: DiameterError, avps: bytes = b"") -> Message:
        reason = str(error)[:_MAX_REASON].encode(errors="replace")
        failed = avp(codes.FAILED_AVP, error.failed) if error.failed else b""
        avps += error.avps + avp(codes.ERROR_MESSAGE, reason) + failed
        answer = self.answer(request, error.result, avps)
        event = answer.event
        event.reason, event.detail = error.failure, error.detail
        event.onward_result = error.onward_result
        return answer

    def _request(self, flags: int, command: int, application: int, avps: bytes) -> bytes:
        end_to_end = next(self._end_to_end) & 0xFFFFFFFF
        return encode(codes.REQUEST | flags, command, application, end_to_end, avps)


def _origin(host: bytes, realm: bytes) -> bytes:
    return avp(codes.ORIGIN_HOST, host) + avp(codes.ORIGIN_REALM, realm)


@functools.lru_cache(maxsize=64)
def _outcome(result: int) -> bytes:
    if not codes.is_experimental(result):
        return avp(codes.RESULT_CODE, result)
    members = avp(codes.VENDOR_ID, codes.VENDOR_3GPP) + avp(codes.EXPERIMENTAL_RESULT_CODE, result)
    return avp(codes.EXPERIMENTAL_RESULT, members)


def _proxy_info(request: Message) -> bytes:
    """A request's Proxy-Info to return in its answer, or nothing if it is malformed."""
    if codes.PROXY_INFO not in request.places:
        return b""
    try:
        return Avps(request.encoded(codes.PROXY_INFO), 0, frozenset([codes.PROXY_INFO])).data
    except DiameterError:
        return b""
