"""Telling a call from the other sessions of Rx, most of which are IMS registrations."""

import re

from nf.diameter.message import Message
from nf.events.model import Event, Failure
from nf.rx.rules import avps

# A Flow-Usage of AF_SIGNALLING, with any flags. Finding it is far quicker than reading the groups.
_SIGNALLING = re.compile(rb"\x00\x00\x02\x00.\x00\x00\x10\x00\x00\x28\xaf\x00\x00\x00\x02", re.S)
_UPDATE = avps.UPDATE_REQUEST.to_bytes(4)


def has_media(request: Message) -> bool:
    """Whether an AAR describes a medium other than the UE's SIP signalling (TS 29.214 4.4.5)."""
    if not (first := request.places.get(avps.MEDIA_COMPONENT_DESCRIPTION)):
        return False
    if not _SIGNALLING.search(request.data, first[1], first[2]):
        return True
    return not all(map(_SIGNALLING.search, request.all(avps.MEDIA_COMPONENT_DESCRIPTION)))


def is_attempt(request: Message, event: Event) -> bool:
    """Whether an answered AAR was to set up a call, rather than to change one.

    An AAR that was refused before its route was read is taken for a first one, unless it says
    that it is an update.
    """
    if not (event.placed or event.reason == Failure.SESSION_ID_IN_USE):
        is_known = event.pcf or event.reason == Failure.UNKNOWN_SESSION
        if is_known or request.first(avps.RX_REQUEST_TYPE) == _UPDATE:
            return False
    return has_media(request)
