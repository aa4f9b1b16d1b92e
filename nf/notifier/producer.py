"""What the notifier asks of a service.

The outbox says only which subscriptions have something to be told. The service keeps what that is,
and renders it when its turn comes, so a backlog can coalesce into the latest state.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol

from nf.notifier.outbox import Outbox
from nf.sbi.message import JSON, Headers, Response


@dataclass(frozen=True, slots=True)
class Delivery:
    uri: str
    body: bytes
    receipt: Any = None
    """Whatever the producer needs to know what was acknowledged."""
    _: KW_ONLY
    callback: str = ""
    """The notification's name in `3gpp-Sbi-Callback` (TS 29.500 clause 5.2.3.2.3)."""
    sender: str = ""
    """Our NF type as its sender."""
    northbound: bool = False
    """It goes to an AF, which is outside the core and so not behind an SCP."""
    method: str = "POST"
    media: bytes = JSON
    credentials: Callable[[], Awaitable[Headers]] | None = None
    """For a call of a service rather than a callback: the headers that say who calls."""
    also_done: tuple[int, ...] = ()
    """The statuses beside 2xx after which there is nothing to try again."""
    supi: str = ""
    """For the trace: the UE that it is about."""

    def done_after(self, status: int) -> bool:
        return 200 <= status < 300 or status in self.also_done


class Producer(Protocol):
    """One notifier at a time works on a subscription. One that stalled past its lease may still
    call `acknowledge` late, so that checks its receipt against the stored state.
    """

    @property
    def outbox(self) -> Outbox: ...

    async def prepare(self, subscription: str) -> Delivery | None:
        """The next notification; None if nothing is left to say, or the subscription is gone."""

    async def acknowledge(self, subscription: str, delivery: Delivery, reply: Response) -> bool:
        """Records a 2xx reply. True if a further notification is already waiting."""

    async def drop(self, subscription: str) -> None:
        """Ends a subscription that has failed for too long."""


class Subscriber(NamedTuple):
    """A subscription's id and callback URI. It is not `active` if it wants no notifications."""

    id: str
    uri: str
    active: bool = True


class ListedProducer(Producer, Protocol):
    """A producer whose subscriptions the operator can list and end."""

    def subscribers(self) -> AsyncIterator[Subscriber]: ...
