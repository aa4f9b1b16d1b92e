"""What a connection, its owner, its delegate and its application need from each other."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from nf.diameter.load import Rank
from nf.diameter.message import Message
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.store.steps import Steps

if TYPE_CHECKING:
    from nf.diameter.connection import Connection


class Requester(Protocol):
    """Where a request has come from: a connection, or the worker that has delegated one."""

    peer: bytes
    serving: int
    is_client: bool
    answered_by: defaultdict[bytes, int]

    @property
    def is_gone(self) -> bool: ...

    def answer(self, request: Message, answer: Message) -> None: ...

    def pause(self) -> None: ...

    def resume(self) -> None: ...


class Delegate(Protocol):
    """Another worker that serves a connection's requests."""

    worker: str

    @property
    def owes_answers(self) -> bool: ...

    def send(self, requests: list[bytes]) -> None: ...


class Application(NamedTuple):
    """What the connections need from the application that they carry."""

    serve: Callable[[Requester, Message], Steps[None]]
    rank: Rank
    resend: Callable[["Connection", bytes], Awaitable[Message]]
    """Sends a request to a connection's peer in another way, or raises DiameterError."""
    take_late: Callable[[bytes, Message, Message], None]
    """Takes a peer, a request that we no longer wait for, and the peer's answer to that."""
    note_origin: Callable[[Message], None]
    """Takes a request that only names an Origin-Host, for each one that a delegate serves."""
    audit: Callable[[bytes], None]
    """Takes each Origin-Host that a delegate has served, if the two workers lose each other."""
    pass_over: Callable[[str], None]
    """Takes the id of a worker that was a delegate, and has exited or is about to."""
    record: Callable[[bytes, Message, Message, float], None]
    """Takes a peer, a request that was refused without `serve`, the refusal, and the time."""


class Owner(Protocol):
    """What a connection needs from the `Peers` that it belongs to, and what it reports to them."""

    node: Node
    settings: DiameterSettings
    application: Application

    def connected(self, connection: "Connection") -> None:
        """Called when the transport is up. The owner may end the connection here."""

    def admit(self, connection: "Connection", peer: bytes) -> None:
        """Raises DiameterError if this peer may not connect."""

    def opened(self, connection: "Connection") -> None: ...

    def altered(self, connection: "Connection") -> None:
        """Called when an open connection's `suspect`, or its peer's state, has changed."""

    def closing(self, connection: "Connection") -> None:
        """Called when the connection can carry no further request of ours, perhaps twice."""

    def ended(self, connection: "Connection", reason: str, detail: str) -> None: ...
