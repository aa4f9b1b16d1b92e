"""The life cycle of an Rx session, which is the same whether it is proxied or translated.

    live  --(a reason to end)-->  ending  --(both peers know)-->  ended  -->  forgotten

A session is live from its first AAR. It is ending while its AF is owed an ASR or its PCF an STR or
a deletion. An ended session is remembered for a few minutes, to answer its late requests. The usual
STR, which its PCF answers at once, takes a proxied session from live to forgotten.
"""

from collections.abc import Collection
from enum import StrEnum

from msgspec.structs import replace

from nf.diameter import codes
from nf.diameter.message import Avps, DiameterError, avp
from nf.events.model import Failure
from nf.rx.model import Ending, Route
from nf.rx.rules import avps


class Reason(StrEnum):
    """Why a session ends, other than by an STR that is served at once."""

    HUNG_UP = "hung_up"
    """The AF's STR could not be served when it came."""
    UNANSWERED = "unanswered"
    """The first AAR failed, but the PCF may have acted on it."""
    EXPIRED = "expired"
    AF_RESTARTED = "pcscf_restarted"
    AF_FORGOT = "pcscf_forgot"
    """The AF has answered 5002."""
    PCF_ABORTED = "pcf_aborted"
    PCF_RESTARTED = "pcf_restarted"
    PCF_FORGOT = "pcf_forgot"
    """The PCF does not have the session, or may have given its URI to another."""
    BINDING_REMOVED = "binding_removed"
    OPERATOR = "operator"


IN_WORDS = {
    Reason.HUNG_UP: "the P-CSCF has ended the call",
    Reason.UNANSWERED: "its first AAR has failed, but the PCF may have acted on it",
    Reason.EXPIRED: "no AAR has come within its lifetime",
    Reason.AF_RESTARTED: "the P-CSCF has restarted",
    Reason.AF_FORGOT: "the P-CSCF no longer knows the session",
    Reason.PCF_ABORTED: "the PCF has aborted the session",
    Reason.PCF_RESTARTED: "the PCF has restarted",
    Reason.PCF_FORGOT: "the PCF no longer has the session",
    Reason.BINDING_REMOVED: "the UE's binding was removed",
    Reason.OPERATOR: "an operator has ended the session",
}
HARMLESS = (Reason.HUNG_UP, Reason.EXPIRED, Reason.OPERATOR)
"""For any other reason, the call has failed or was cut off."""
CUTTING = frozenset(Reason) - {*HARMLESS, Reason.UNANSWERED}
"""The reasons that cut off a call that had been set up."""

UNANSWERED_SECONDS = 5
"""How long a copy of an unanswered first AAR may still take its session over."""
STR_SECONDS = 30
"""How long the AF has for its STR after the PCF's abort."""
ENDED_SECONDS = 240
"""An ended session is kept for as long as a request may come again (RFC 6733 clause 3)."""

# The Termination-Cause of each reason that the AF need not be told of.
_KNOWN_TO_AF: dict[str, int] = {
    Reason.HUNG_UP: 1,
    Reason.UNANSWERED: 2,
    Reason.AF_RESTARTED: 5,
    Reason.AF_FORGOT: 5,
    Reason.EXPIRED: 6,
}
_ADMINISTRATIVE = 4
_DELAYS: dict[str, int] = {Reason.UNANSWERED: UNANSWERED_SECONDS, Reason.PCF_ABORTED: STR_SECONDS}
_PASSING_ON_SECONDS = 3
_FOR_EVER = 0xFFFFFFFF
# The AF's own timer starts with our answer, and its STR or next AAR should come first.
_LEEWAY_SECONDS = 3


def ended(route: Route, reason: Reason, now: float, abort_cause: int = 0) -> Route | None:
    """The route once its session ends for this reason, or None if that changes nothing."""
    owes_af = reason not in _KNOWN_TO_AF
    if old := route.ending:
        if not owes_af and old.reason == Reason.PCF_ABORTED:
            # We no longer wait for the AF's STR.
            return replace(route, ending=Ending(reason, now, False, old.owes_pcf))
        is_news = old.owes_af and not owes_af
        return replace(route, ending=replace(old, owes_af=False)) if is_news else None
    if route.ended:
        return None
    if own := route.translation:
        # An older release knows only the phase. A creation under way sees it too, and is undone.
        route = replace(route, translation=replace(own, phase="aborted"))
    can_ask = bool(session_id(route))
    owes_pcf = bool(own.uri) if own else can_ask
    return replace(route, ending=Ending(reason, now, owes_af and can_ask, owes_pcf, abort_cause))


def pcf_due(ending: Ending) -> float:
    """When the PCF is first to be told."""
    return ending.since + _DELAYS.get(ending.reason, 0)


def af_due(ending: Ending) -> float:
    """When we first send an ASR in the background. A PCF's abort is being passed on already."""
    return ending.since + (_PASSING_ON_SECONDS if ending.reason == Reason.PCF_ABORTED else 0)


def awaits_str(route: Route) -> bool:
    """Whether an STR of the AF still goes on to the PCF. If not, we tell the PCF ourselves."""
    if not (ending := route.ending):
        return True
    if route.ended:
        return False
    is_due = ending.owes_pcf and ending.reason in (Reason.HUNG_UP, Reason.PCF_ABORTED)
    return is_due or ending.reason == Reason.UNANSWERED


def may_begin_again(ending: Ending) -> bool:
    """Whether an AAR for the same UE opens a new session, since the AF has been told of no end."""
    return ending.reason in (Reason.UNANSWERED, Reason.EXPIRED)


def is_final(result: int) -> bool:
    """Whether a peer has dealt with a request, so that it would be useless to send it again."""
    return result // 1000 not in (3, 4)


def authorized_seconds(request: Avps, answer: Avps | None = None) -> int:
    """How long a session may last without a further AAR, or 0 for no limit.

    The PCF's Authorization-Lifetime outranks the AF's wish (RFC 6733 clause 8.9). A lifetime of 0
    asks for another AAR at once, which no AF of Rx sends, so it sets no limit.
    """
    if not 0 < (lifetime := _seconds(codes.AUTHORIZATION_LIFETIME, request, answer)) < _FOR_EVER:
        return 0
    grace = _seconds(codes.AUTH_GRACE_PERIOD, request, answer)
    return lifetime + grace if grace < _FOR_EVER else 0


def _seconds(code: int, request: Avps, answer: Avps | None) -> int:
    source = answer if answer and code in answer.places else request
    if code not in source.places:
        return 0
    _, start, stop = source.places[code]
    return int.from_bytes(source.data[start:stop]) if stop - start == 4 else _FOR_EVER


def authorization(request: Avps) -> bytes:
    """The AVPs by which an AAA in our own name grants the lifetime that the AF has asked for."""
    if not authorized_seconds(request):
        return b""
    return request.encoded(codes.AUTHORIZATION_LIFETIME) + request.encoded(codes.AUTH_GRACE_PERIOD)


def life_of(route: Route, lifetime: float) -> float:
    """The seconds that a session lasts after an AAR. `lifetime` is `diameter.session_lifetime`."""
    return min(lifetime, route.authorized + _LEEWAY_SECONDS) if route.authorized else lifetime


def predates(route: Route, state: int, new: int, at: float, running: Collection[int]) -> bool:
    """Whether a session was lost when one of its peers restarted.

    `state` is that peer's Origin-State-Id in the route, and `new` its present one. At time `at` it
    still had an earlier one. The states in `running` still answer on some connection. They are
    those of other processes with the same identity.
    """
    if state:
        return state < new and state not in running
    # An older release has noted only the second in which the session began.
    return (route.began or route.opened + 1) < at and not running


def session_id(route: Route) -> bytes:
    return route.translation.session_id if route.translation else route.session_id


def af_realm(route: Route) -> bytes:
    known = route.translation.af_realm if route.translation else route.af_realm
    return known or _realm_of(route.af_name)


def to_af(route: Route) -> bytes:
    """The AVPs that address a request to a session's AF."""
    realm = avp(codes.DESTINATION_REALM, af_realm(route))
    return realm + avp(codes.DESTINATION_HOST, route.af_name)


def abort(route: Route, ending: Ending) -> bytes:
    """The AVPs of the ASR for a session that is ending."""
    return to_af(route) + avp(avps.ABORT_CAUSE, ending.abort_cause)


def abort_cause(request: Avps) -> int:
    given = request.first(avps.ABORT_CAUSE)
    return int.from_bytes(given) if len(given) == 4 else 0


def enquiry(route: Route) -> bytes:
    """The AVPs of a RAR that reports nothing. An AF that lacks the session answers 5002."""
    return to_af(route) + avp(codes.RE_AUTH_REQUEST_TYPE, codes.AUTHORIZE_ONLY)


def termination(route: Route, ending: Ending, pcf_realm: bytes) -> bytes:
    """The AVPs of the STR that we send for the AF. `pcf_realm` is used if the route has none."""
    return (
        avp(codes.DESTINATION_REALM, route.realm or pcf_realm or _realm_of(route.pcf))
        + avp(codes.DESTINATION_HOST, route.pcf)
        + avp(codes.TERMINATION_CAUSE, _KNOWN_TO_AF.get(ending.reason, _ADMINISTRATIVE))
        + avp(codes.ROUTE_RECORD, route.via)
    )


def reused() -> DiameterError:
    reason = "this Session-Id is in use for another UE"
    return DiameterError(codes.UNABLE_TO_COMPLY, reason, failure=Failure.SESSION_ID_IN_USE)


def _realm_of(host: bytes) -> bytes:
    return host.partition(b".")[2] or host
