"""Finding the peer that an operator means, in the spellings that people paste."""

import contextlib
from collections.abc import Sequence
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from nf.base.errors import NotFoundError, UserError
from nf.base.pasted import PEER_LABELS, sip_uri, unlabelled
from nf.base.words import listed
from nf.rx.procedures.operator.peers import ROLES, Role, RxPeer

_PORTS = {"http": 80, "https": 443}
_MOST_NAMED = 20


class _Place(NamedTuple):
    """A name, an address or a URL, in a form that can be compared."""

    host: str
    port: int | None = None
    scheme: str = ""

    def covers(self, other: "_Place") -> bool:
        """Whether the other place has all that this one gives."""
        is_on_port = self.port in (None, other.port)
        return self.host == other.host and is_on_port and self.scheme in ("", other.scheme)


def names_of(text: str, role: Role, peers: Sequence[RxPeer]) -> frozenset[str]:
    """The names of the P-CSCF or PCF that the text means. They differ only in their spelling.

    Raises NotFoundError if there is no such peer, and UserError if the text fits several.
    """
    roles = (role, "unknown", "agent") if role == "pcscf" else (role, "unknown")
    known = [peer for peer in peers if peer.role in roles]
    wanted, places = _place(_peer_in(text)), {peer.name: _place(peer.name) for peer in known}
    is_diameter = wanted.scheme in ("", "aaa", "aaas")
    bare = wanted._replace(scheme="")
    best_first = (
        [name for name, place in places.items() if place == wanted],
        [name for name, place in places.items() if wanted.covers(place)],
        [name for name, place in places.items() if is_diameter and place == _Place(wanted.host)],
        [p.name for p in known if is_diameter and any(map(bare.covers, map(_place, p.addresses)))],
    )
    found = next(filter(None, best_first), [])
    if len({places[name] for name in found}) > 1:
        several = listed(found, _MOST_NAMED)
        raise UserError(f"'{text.strip()}' fits several {ROLES[role]}s, so give one of {several}")
    if not found:
        hint = f"the known ones are {listed(list(places), _MOST_NAMED)}"
        hint = hint if places else "none is connected or has had sessions within the last hour"
        raise NotFoundError(f"no {ROLES[role]} is known as '{text.strip()}'; {hint}")
    return frozenset(found)


def _peer_in(text: str) -> str:
    """The peer in a pasted value. The port of a SIP URI is not that of Diameter."""
    text = unlabelled(text, PEER_LABELS).rstrip(",")
    uri = sip_uri(text)
    return _place(uri[1]).host if uri and not uri[0] else text


def _place(text: str) -> _Place:
    text = text.strip().lower()
    with contextlib.suppress(ValueError):
        return _Place(str(ip_address(text)))
    # A Session-Id or a user's address holds a peer's name, but does not mean that whole peer.
    if "@" in text or (";" in text and not text.startswith(("aaa://", "aaas://"))):
        return _Place(text)
    with contextlib.suppress(ValueError):
        # A DiameterURI has its parameters after a semicolon.
        url = urlsplit((text if "://" in text else f"//{text}").partition(";")[0])
        # Digits after an address's slash are a prefix length, and a subnet is not one peer.
        if (host := url.hostname) and (url.scheme or not url.path[1:].isdigit()):
            host = str(ip_address(host)) if ":" in host else host.rstrip(".")
            return _Place(
                host, _PORTS.get(url.scheme) if url.port is None else url.port, url.scheme
            )
    return _Place(text)
