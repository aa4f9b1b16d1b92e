"""What passes between whoever traces and the processes."""

from typing import Literal

import msgspec

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import Ue, address_term
from nf.store.client import Store

RENEW_SECONDS = 1.0
EXPIRY_SECONDS = 4.0
"""A watch that is not renewed for so long has lost its command."""


class Watch(msgspec.Struct):
    """An event must match all that it gives."""

    id: str
    errors: bool = False
    network: Term = b""
    identities: list[str] = msgspec.field(default_factory=list)
    """Of one UE."""
    addresses: list[Term] = msgspec.field(default_factory=list, name="held")
    """That UE's addresses so far, for the messages that name no identity."""
    ended: bool = False

    @property
    def needs_ue(self) -> bool:
        return bool(self.network or self.identities)

    def names(self, ue: Ue) -> bool:
        return ue.supi in self.identities or ue.gpsi in self.identities

    def admits(self, ue: Ue) -> bool:
        if self.network and not _touches(ue, [self.network]):
            return False
        if self.identities and (ue.supi or ue.gpsi):
            return self.names(ue)
        return not self.identities or _touches(ue, self.addresses)


def _touches(ue: Ue, networks: list[Term]) -> bool:
    own = filter(None, map(address_term, ue.addresses if networks else ()))
    return any(_overlap(one, other) for one in own for other in networks)


def _overlap(one: Term, other: Term) -> bool:
    if one[:1] not in (terms.IPV4, terms.IPV6):
        return one == other
    return terms.contains(one, other) or terms.contains(other, one)


class Event(msgspec.Struct, rename="camel"):
    """A request with its answer, or one attempt to notify."""

    time: str
    replica: str
    kind: Literal["http", "diameter", "notification"]
    peer: str
    operation: str
    result: str
    failed: bool
    why: str
    milliseconds: float
    supi: str
    gpsi: str
    addresses: list[str]


class Notice(msgspec.Struct):
    """The trace has a gap."""

    text: str


class Report(msgspec.Struct):
    """One process says this when it takes a watch, and whenever it has something to tell."""

    process: str
    events: list[Event] = msgspec.field(default_factory=list)
    left_out: int = 0
    refused: bool = False


def channel(store: Store, watch_id: str = "") -> bytes:
    """For the watches, or the reports on one. Redis has the same channels in every database."""
    return f"nf:trace:{store.db}:{watch_id}".encode()
