"""Which requests of Rx go first under overload."""

import contextlib
import re

from nf.diameter import codes
from nf.diameter.load import EMERGENCY, ESTABLISHED, ORDINARY, PRIORITY
from nf.diameter.message import DiameterError, Message
from nf.rx.rules import avps

_SOS = re.compile(r"(urn:service:)?sos(\.|$)", re.IGNORECASE)
_OF_PRIORITY_SERVICES = (avps.MPS_IDENTIFIER, avps.MCPTT_IDENTIFIER, avps.MCVIDEO_IDENTIFIER)
# A lower DRMP is more urgent, and a request without one counts as this (RFC 7944 clause 8).
_USUAL_DRMP = 10


def is_emergency(service_urn: str) -> bool:
    return bool(_SOS.match(service_urn))


def rank(request: Message) -> int:
    """A request's rank, as `nf.diameter.load` defines it. A malformed AVP earns it nothing."""
    with contextlib.suppress(DiameterError):
        if any(map(is_emergency, request.texts(avps.SERVICE_URN))):
            return EMERGENCY
        if _has_priority(request):
            return PRIORITY
    is_update = request.all(avps.RX_REQUEST_TYPE) == [avps.UPDATE_REQUEST.to_bytes(4)]
    ends = request.command in (codes.SESSION_TERMINATION, codes.ABORT_SESSION)
    return ESTABLISHED if ends or is_update else ORDINARY


def _has_priority(request: Message) -> bool:
    if any(code in request.places for code in _OF_PRIORITY_SERVICES):
        return True
    if any(drmp < _USUAL_DRMP for drmp in request.integers(codes.DRMP)):
        return True
    parts = (request, *request.groups(avps.MEDIA_COMPONENT_DESCRIPTION))
    return any(any(part.integers(avps.RESERVATION_PRIORITY)) for part in parts)
