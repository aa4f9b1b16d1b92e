"""Choosing a request's route, and rewriting the request (RFC 6733 clauses 6.1.7 to 6.1.9)."""

import functools
from random import getrandbits

import msgspec

from nf.base import clock
from nf.bsf.lookup import Match, Ue, UeQuery
from nf.diameter import codes
from nf.diameter.message import DiameterError, Message, avp, extended, has_passed, identity
from nf.diameter.settings import as_identity
from nf.events.model import Failure
from nf.rx.model import Route
from nf.rx.rules import avps, lifecycle
from nf.rx.rules.calls import has_media
from nf.rx.rules.ue import signature, ue_of

_HOST, _REALM = codes.DESTINATION_HOST, codes.DESTINATION_REALM
_ALL_SESSION = 1
_LONGEST_NAME = 255


class FirstAar(msgspec.Struct, gc=False):
    """An AAR that opens a session. `name` is the digest of its Session-Id.

    `via` is the peer that it came from. `af` is its Origin-Host, which has this Origin-State-Id.
    """

    name: bytes
    request: Message
    via: bytes
    ue: UeQuery
    af: bytes
    af_state: int


def route_to(match: Match, aar: FirstAar) -> Route:
    """The route of a new session to the binding's PCF. It names no PCF if that has no Diameter."""
    if not (pcf := as_identity(match.pcf_diam_host)) and match.pcf_diam_host:
        raise DiameterError(codes.UNABLE_TO_DELIVER, "the binding's pcfDiamHost is no host name")
    return _new_route(aar, match.ue, pcf, as_identity(match.pcf_diam_realm), False)


def unbound_route(aar: FirstAar, pcf: bytes, realm: bytes = b"") -> Route:
    """The route of a new session whose UE has no binding. Without a `realm`, the AAR's is kept."""
    return _new_route(aar, ue_of(aar.ue), pcf, realm, True)


def _new_route(aar: FirstAar, ue: Ue, pcf: bytes, realm: bytes, unbound: bool) -> Route:
    request, now = aar.request, clock.time()
    return Route(
        pcf,
        realm,
        aar.via,
        nonce=getrandbits(30),
        ue=ue,
        session_id=request.required(codes.SESSION_ID),
        opened=int(now),
        af=aar.af,
        af_realm=request.required(codes.ORIGIN_REALM)[:_LONGEST_NAME],
        af_state=aar.af_state,
        link=request.link.id,
        began=now,
        named=signature(request),
        unbound=unbound,
        authorized=lifecycle.authorized_seconds(request),
        is_call=has_media(request),
    )


def af_of(request: Message, via: bytes) -> bytes:
    """A request's Origin-Host. If that is no host name, the peer that it came from stands in."""
    given = request.first(codes.ORIGIN_HOST)
    return via if given == via else identity(given) or via


def is_restoration(request: Message) -> bool:
    """Whether an AAR asks for a P-CSCF restoration, which leaves no session behind."""
    return request.integer(avps.RX_REQUEST_TYPE) == avps.PCSCF_RESTORATION


def shows_ue_is_known(result: int) -> bool:
    """Whether a PCF that refuses a first AAR with this result has found the UE's session."""
    of_rx = range(avps.INVALID_SERVICE_INFORMATION, avps.UNAUTHORIZED_NON_RLOS_SESSION + 1)
    refuses_service = result in of_rx or result == avps.TEMPORARILY_NOT_AUTHORIZED
    return refuses_service and result != avps.IP_CAN_SESSION_NOT_AVAILABLE


def unknown_session() -> DiameterError:
    return DiameterError(codes.UNKNOWN_SESSION_ID, "no session has this Session-Id")


def destination(request: Message) -> bytes:
    return identity(request.get(codes.DESTINATION_HOST) or b"")


def route_named_by(request: Message, via: bytes, own_host: bytes) -> Route:
    """The route to the request's own Destination-Host, for a session that has no stored route.

    Such a session began before we took part in it, so only its AF knows its PCF.
    """
    if (pcf := destination(request)) in (b"", own_host):
        raise unknown_session()
    session, realm = request.required(codes.SESSION_ID), request.required(codes.ORIGIN_REALM)
    return Route(
        pcf,
        b"",
        via,
        session_id=session,
        af=af_of(request, via),
        af_realm=realm[:_LONGEST_NAME],
        began=clock.time(),
        is_call=has_media(request),
    )


def route_in(sent: Message, pcf: bytes) -> Route:
    """The route of a request that we have sent to a PCF, as far as an STR needs it."""
    via = identity(next(reversed(sent.all(codes.ROUTE_RECORD)), b""))
    return Route(
        pcf,
        identity(sent.first(codes.DESTINATION_REALM)),
        via,
        session_id=sent.first(codes.SESSION_ID),
        af=af_of(sent, via),
        af_realm=sent.first(codes.ORIGIN_REALM)[:_LONGEST_NAME],
    )


def to_pcf(request: Message, via: bytes, route: Route) -> bytes:
    """The request, addressed to the route's PCF and with a Route-Record added."""
    _check_next_hop(request, via, route.pcf)
    added = _addressing(route.pcf, via)
    realm = route.realm
    if realm and (request.first(_REALM) != realm or _REALM in request.repeats):
        return request.rewritten((_HOST, _REALM), avp(_REALM, realm) + added)
    if _HOST in request.places:
        return request.rewritten((_HOST,), added)
    return extended(request.data, added)


def relayed(request: Message, via: bytes, next_hop: bytes) -> bytes:
    """The request with only a Route-Record added, since it names its destination itself."""
    _check_next_hop(request, via, next_hop)
    return extended(request.data, avp(codes.ROUTE_RECORD, via))


def redirection(pcf: bytes, port: int, tls: bool, seconds: float) -> bytes:
    """The AVPs of a redirect answer (3006), which sends the whole session to this PCF."""
    uri = b"%s://%s:%d;transport=tcp" % (b"aaas" if tls else b"aaa", pcf, port)
    return (
        avp(codes.REDIRECT_HOST, uri)
        + avp(codes.REDIRECT_HOST_USAGE, _ALL_SESSION)
        + avp(codes.REDIRECT_MAX_CACHE_TIME, int(seconds))
    )


@functools.lru_cache(maxsize=1024)
def _addressing(pcf: bytes, via: bytes) -> bytes:
    return avp(_HOST, pcf) + avp(codes.ROUTE_RECORD, via)


def _check_next_hop(request: Message, via: bytes, next_hop: bytes) -> None:
    if not request.flags & codes.PROXIABLE:
        raise DiameterError(
            codes.UNABLE_TO_DELIVER,
            "the request is not marked as proxiable",
            failure=Failure.BAD_REQUEST,
        )
    if next_hop == via or (codes.ROUTE_RECORD in request.places and has_passed(request, next_hop)):
        reason = f"the request has already been at {next_hop.decode()}"
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)
