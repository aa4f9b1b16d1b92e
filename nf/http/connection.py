"""What the listener needs from a client connection of either protocol."""

from dataclasses import dataclass, field
from typing import Protocol

from nf.http.dispatch import Dispatcher
from nf.http.settings import ServerSettings


class Connection(Protocol):
    def check_timeouts(self, now: float) -> None:
        """Called a few times a second, to enforce the time limits."""

    def retire(self) -> None:
        """Finishes what the client has sent, takes no more, and closes."""

    def abort(self) -> None: ...


@dataclass(slots=True)
class ServerState:
    """Shared by the connections of one listener."""

    dispatcher: Dispatcher
    settings: ServerSettings
    connections: dict[Connection, float] = field(default_factory=dict)
    """Each with the time at which it is to retire."""
