"""What the server's connections have in common, whichever version of HTTP they speak."""

import asyncio
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from time import monotonic
from typing import cast

from nf.base.ports import Idleness
from nf.base.tasks import Gathering
from nf.http import metrics
from nf.http.dispatch import Dispatcher
from nf.http.settings import ServerSettings
from nf.store.steps import Steps, start_together


@dataclass(slots=True)
class ServerState:
    """What the connections of one listening port share."""

    dispatcher: Dispatcher
    settings: ServerSettings
    connections: dict["Connection", float] = field(default_factory=dict)
    """The open connections, each with the time at which it is to retire."""
    arrived: Gathering[Steps[None]] = field(default_factory=lambda: Gathering(start_together))
    """The servings of this event-loop tick's HTTP/2 requests, which are yet to be started."""


class Connection(asyncio.Protocol, ABC):
    """A connection that the server has accepted."""

    protocol = ""
    """Its label in the gauge of open connections. One without a label is not counted."""
    _transport: asyncio.Transport

    def __init__(self, server: ServerState) -> None:
        self._server = server
        self._settings = server.settings
        self._loop = asyncio.get_running_loop()
        self._closed = self._has_asked = False
        self._working = 0
        """How many requests are yet to be answered."""
        self._active = monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.protocol:
            metrics.CONNECTIONS.labels(self.protocol).inc()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed = True
        self._server.connections.pop(self, None)
        if self.protocol:
            metrics.CONNECTIONS.labels(self.protocol).dec()

    @abstractmethod
    def check_timeouts(self, now: float) -> None:
        """Enforces the time limits. The server calls this a few times a second."""

    @abstractmethod
    def retire(self) -> None:
        """Closes gracefully: answers what the client has sent, and then takes no more."""

    def idleness(self) -> Idleness | None:
        return None if self._working else Idleness(self._active, self._has_asked)

    def make_room(self) -> None:
        metrics.CONNECTIONS_ENDED.labels("limit").inc()
        self._closed = True

    def abort(self) -> None:
        self._closed = True
        self._transport.abort()

    def _end(self, reason: str) -> None:
        """Aborts the connection, and counts that in the metrics under `reason`."""
        metrics.CONNECTIONS_ENDED.labels(reason).inc()
        self.abort()
