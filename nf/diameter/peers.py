"""The peers of one process: who may connect, and which connection leads to whom."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from nf.base.hosts import HostList
from nf.diameter import codes, metrics
from nf.diameter.connection import Connection
from nf.diameter.interfaces import Application
from nf.diameter.message import DiameterError
from nf.diameter.node import Node
from nf.diameter.settings import DiameterSettings
from nf.sbi.message import authority_of

log = logging.getLogger(__name__)

_LOGS_PER_MINUTE = 60


class Peers:
    """The connections of this process, and the one to use for each peer.

    All our processes share one Diameter identity, so a peer may have several connections to that
    identity. We keep them all, and hold no election (RFC 6733 clause 5.6.4) to close any.
    """

    application: Application

    def __init__(self, node: Node, settings: DiameterSettings) -> None:
        self.node = node
        self.settings = settings
        self.connections: set[Connection] = set()
        """Every connection, also those that are still opening or already closing."""
        self.open: dict[bytes, Connection] = {}
        """For each peer, the connection on which we send it requests."""
        self.changed = asyncio.Event()
        self.usable: dict[int, Connection] = {}
        """The connections that can carry our requests, by the id of their link."""
        self.observer: Callable[[Connection], None] = lambda connection: None
        """Is called when a connection has opened, changed or ended."""
        self._allow = HostList(settings.allow)
        self._logs_left, self._logs_renewal = 0, 0.0

    def reconfigure(self, settings: DiameterSettings) -> None:
        """Takes new settings, and retires the accepted connections that they do not allow."""
        self.settings, self._allow = settings, HostList(settings.allow)
        for connection in [each for each in self.connections if not each.dialled]:
            is_named = not connection.since or self._allows_name(connection.peer)
            if not (is_named and self._allows_address(connection)):
                self.retire(connection, "it is no longer in diameter.allow")

    def retire(self, connection: Connection, reason: str) -> None:
        """Disconnects in order, because the settings no longer want this connection."""
        if connection.link.id in self.usable:
            self._log(logging.INFO, "disconnecting a Diameter peer", connection, reason=reason)
        connection.retire()

    def product_of(self, peer: bytes) -> bytes:
        """A peer's Product-Name, or nothing if this process is not connected to it."""
        connection = self.open.get(peer)
        return connection.product if connection else b""

    def healthy(self, peer: bytes) -> Connection | None:
        """The connection to use for a peer, unless there is none or that is suspect."""
        connection = self.open.get(peer)
        return connection if connection and not connection.suspect else None

    def by_link(self, peer: bytes, link: int) -> Connection | None:
        """This process's connection to a peer that has this id, unless it is suspect."""
        connection = self.usable.get(link)
        return (
            connection
            if connection and connection.peer == peer and not connection.suspect
            else None
        )

    def connected(self, connection: Connection) -> None:
        self.connections.add(connection)
        if not (connection.dialled or self._allows_address(connection)):
            connection.end("refused", "its address is not in diameter.allow")

    def admit(self, connection: Connection, peer: bytes) -> None:
        if peer == self.node.host:
            raise DiameterError(codes.UNKNOWN_PEER, "that identity is our own")
        if not self._allows_name(peer):
            raise DiameterError(codes.UNKNOWN_PEER, "that identity is not in diameter.allow")

    def opened(self, connection: Connection) -> None:
        self.usable[connection.link.id] = connection
        self.altered(connection)
        metrics.CONNECTIONS.labels(_direction(connection)).inc()
        self._log(logging.INFO, "a Diameter peer is connected", connection)
        is_foreign = connection.realm != self.settings.realm
        if is_foreign and connection.dialled and connection.product == b"freeDiameter":
            # Open5GS's PCRF is built on it, and addresses each ASR to its own realm.
            advice = "an Open5GS PCRF sends us no ASR unless diameter.origin_realm is its realm"
            self._log(logging.WARNING, advice, connection, realm=connection.realm.decode())

    def altered(self, connection: Connection) -> None:
        if connection.link.id not in self.usable:
            return
        self._choose(connection.peer)
        self.observer(connection)
        if connection.suspect:
            self._log(logging.WARNING, "a Diameter peer does not answer a probe", connection)

    def closing(self, connection: Connection) -> None:
        if self.usable.pop(connection.link.id, None):
            self._choose(connection.peer)

    def ended(self, connection: Connection, reason: str, detail: str) -> None:
        self.connections.discard(connection)
        metrics.CONNECTIONS_ENDED.labels(reason).inc()
        if connection.since:
            self.observer(connection)
            metrics.CONNECTIONS.labels(_direction(connection)).dec()
            level = logging.INFO if reason == "disconnected" else logging.WARNING
            self._log(level, "a Diameter peer is gone", connection, reason=detail)
        elif not connection.dialled and reason not in ("lost", "disconnected"):
            self._log(logging.WARNING, "a Diameter peer was refused", connection, reason=detail)

    def _allows_address(self, connection: Connection) -> bool:
        return not self._allow.networks or self._allow.has_address(connection.address)

    def _allows_name(self, peer: bytes) -> bool:
        return not self._allow.names or self._allow.has_name(peer.decode())

    def _choose(self, peer: bytes) -> None:
        """Picks the connection on which we send requests to a peer.

        A suspect one comes last. One that we have dialled comes first, because it leads where the
        settings say. Among the rest, the newest wins.
        """
        own = [each for each in self.usable.values() if each.peer == peer]
        own.sort(key=lambda each: (not each.suspect, each.dialled, each.since))
        if own:
            self.open[peer] = own.pop()
        else:
            self.open.pop(peer, None)
        self.changed.set()
        # A connection that we have replaced while it was suspect may have come back to life.
        for spare in own:
            if spare.dialled and not spare.suspect:
                spare.disconnect()
                break

    def _log(self, level: int, message: str, connection: Connection, **about: str) -> None:
        if monotonic() > self._logs_renewal:
            self._logs_left, self._logs_renewal = _LOGS_PER_MINUTE, monotonic() + 60
        if self._logs_left:
            self._logs_left -= 1
            address = authority_of(str(connection.address), connection.port)
            log.log(level, message, extra={"peer": connection.name, "address": address, **about})


def _direction(connection: Connection) -> str:
    return "dialled" if connection.dialled else "accepted"
