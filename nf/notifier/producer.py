"""What the notifier asks of a service.

The outbox says only which subscriptions have something to be told. The service keeps what that is,
and renders it just before it is sent, so a backlog can coalesce into the latest state.
"""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, Protocol

import msgspec

from nf.events.model import Ue
from nf.notifier.outbox import Outbox
from nf.sbi.message import JSON, Headers, Response


class Exchanged(msgspec.Struct, frozen=True, gc=False):
    """The URI that answered after any redirects, and its reply.

    `sent_at` is the steady time at which that request was handed to an open connection.
    """

    uri: str
    reply: Response
    sent_at: float


class Delivery(msgspec.Struct, frozen=True):
    """A request that is ready to be sent: a notification, or a call of another NF's service."""

    uri: str
    body: bytes
    receipt: Any = None
    """Whatever the producer needs to know what was acknowledged."""
    callback: str = ""
    """The notification's name in `3gpp-Sbi-Callback` (TS 29.500 clause 5.2.3.2.3)."""
    sender: str = ""
    """The NF type in whose name we send it, which decides the `User-Agent`."""
    northbound: bool = False
    """True if it goes to an AF, which is outside the core and so not behind an SCP."""
    method: str = "POST"
    media: bytes = JSON
    credentials: Callable[[], Awaitable[Headers]] | None = None
    """Makes the headers that identify us in a call of an NF's service. A notification has none."""
    also_done: tuple[int, ...] = ()
    """The statuses beside 2xx after which there is nothing to try again."""
    ue: Ue | None = None
    """The UE that the request is about. Only its event has this, like `session_name`."""
    session_name: bytes = b""
    """The digest of the Session-Id of the call that the request is about."""
    connected_by: float = math.inf
    """The steady time by which its connection must have been opened, or it gets NewConnectionError.

    A connection that is older than a resource can only lead to the process that made the resource.
    One that proves nothing (HTTP/1.1, or to an SCP) counts as opened a second ago.
    """
    send_by: float = math.inf
    """The steady time by which it must have a connection, or it gets NewConnectionError unsent."""
    send: Callable[["Delivery"], Awaitable[Response]] | None = None
    """What the notifier calls in place of `Poster.post`. It raises ClientError on failure."""
    spare: Callable[[Exchanged], None] | None = None
    """If set, the request is sent again when its connection is half-open. This gets a second reply.

    With a finite `connected_by`, the request fails with NewConnectionError instead.
    """

    def done_after(self, status: int) -> bool:
        return 200 <= status < 300 or status in self.also_done


class Producer(Protocol):
    """The side of a service that tells the notifier what to send to each subscriber.

    One notifier at a time works on a subscription. But one that stalled past its lease may still
    call `acknowledge` late, so that method must check the receipt against the stored state.
    """

    @property
    def outbox(self) -> Outbox: ...

    async def prepare(self, subscription: str) -> Delivery | None:
        """The next notification; None if nothing is left to say, or the subscription is gone."""

    async def acknowledge(
        self, subscription: str, delivery: Delivery, reply: Response
    ) -> bool | None:
        """Records that a delivery is done. Returns whether another notification is waiting.

        The result is None if this has taken the subscription out of the outbox, with its claim.
        """

    async def drop(self, subscription: str) -> bool | None:
        """Ends a subscription that has failed for too long, or that the operator has deleted.

        A `ListedProducer` returns whether this very call has ended it.
        """


class Subscriber(NamedTuple):
    """A subscription's id and callback URI. It is not `active` if it wants no notifications."""

    id: str
    uri: str
    active: bool = True


class ListedProducer(Producer, Protocol):
    """A producer whose subscriptions the operator can list and end."""

    def subscribers(self) -> AsyncIterator[Subscriber]: ...
