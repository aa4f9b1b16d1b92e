"""The messages of a trace: a client publishes a `Watch`, and each process sends it `Report`s."""

from functools import cached_property

import msgspec

from nf.bsf.rules.terms import Term
from nf.events.model import Ue
from nf.history.addresses import Addresses
from nf.history.documents import EventDocument
from nf.history.matching import is_named, is_own
from nf.store.client import Store

RENEW_SECONDS = 1.0
EXPIRY_SECONDS = 4.0
"""A process drops a watch that is not renewed for so long, since its client has gone."""


class Watch(msgspec.Struct, dict=True):
    """What one trace asks the processes to report. An event must meet every condition given."""

    id: str
    errors: bool = False
    network: Term = b""
    identities: list[str] = msgspec.field(default_factory=list)
    """The SUPIs and GPSIs of the one UE that is traced."""
    addresses: list[Term] = msgspec.field(default_factory=list, name="held")
    """That UE's addresses so far, for the messages that name no identity."""
    ended: bool = False
    by_gpsi: bool = False
    """A GPSI was asked for, so it counts with any SUPI."""
    holders: list[str] = msgspec.field(default_factory=list)
    """If only one address is traced, the identities of the UEs that have been found at it."""

    @property
    def needs_ue(self) -> bool:
        return bool(self.network or self.identities)

    @cached_property
    def traced(self) -> Addresses:
        """The address or subnet that was asked for, if any."""
        return Addresses(filter(None, [self.network]))

    @cached_property
    def _known(self) -> Addresses:
        """Only the client adds to `addresses`. A process gets a new `Watch` each time."""
        return Addresses(self.addresses)

    def names(self, ue: Ue) -> bool:
        """Whether the UE has one of the watch's identities."""
        return is_named(self.identities, ue) or (self.by_gpsi and ue.gpsi in self.identities)

    def admits(self, ue: Ue, *, failed: bool) -> bool:
        """Whether a message about this UE belongs in the trace."""
        is_there = not self.network or self.traced.overlap(ue)
        if self.identities:
            return is_there and (self.names(ue) or self._is_at_address(self.identities, ue, failed))
        if is_there:
            return True
        if not ue.addresses:
            return is_named(self.holders, ue)
        return self._is_at_address(self.holders, ue, failed)

    def _is_at_address(self, identities: list[str], ue: Ue, failed: bool) -> bool:
        """Whether a message has one of the known addresses, and is not another subscriber's."""
        is_anothers = (ue.supi or ue.gpsi) and is_own(identities, ue, failed=failed) is False
        return not is_anothers and self._known.overlap(ue)


class Notice(msgspec.Struct):
    """A note that the trace has a gap. The client makes it itself, and no process sends it."""

    text: str


class Report(msgspec.Struct):
    """What a process sends the client when it takes or refuses a watch, or has events."""

    process: str
    events: list[EventDocument] = msgspec.field(default_factory=list)
    left_out: int = 0
    refused: bool = False


def channel(store: Store, watch_id: str = "") -> bytes:
    """The pub/sub channel on which watches are published, or with `watch_id` that watch's reports.

    The name has the database's number, because all databases of a Redis share their channels.
    """
    return f"nf:trace:{store.db}:{watch_id}".encode()
