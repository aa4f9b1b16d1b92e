"""Connecting to Diameter peers, and reconnecting with back-off (RFC 6733 clause 2.1)."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from math import inf
from time import monotonic

from nf.base import clock
from nf.base.retries import backoff
from nf.diameter.connection import Connection
from nf.diameter.peers import Peers
from nf.diameter.settings import PORT, TLS_PORT

log = logging.getLogger(__name__)

Resolve = Callable[[str, bool], Awaitable[list[str]]]
"""Given a host and whether the operator named it, its addresses. Raises OSError."""

_CONNECT_SECONDS = 3.0
FIRST_PAUSE = 0.25
"""The seconds of back-off after a first failed attempt."""
_LONGEST_PAUSE = 10.0
# A connection resets the back-off only after this long, since a peer may accept us and hang up.
_STEADY_SECONDS = 1.0
_SHORT_PAUSE, _STAY_AWAY_PAUSE = 0.1, 30.0


class _RefusedError(OSError):
    """The capabilities exchange failed."""


@dataclass(slots=True)
class _Attempts:
    """How the attempts to connect to one peer have gone, and when the next is due."""

    running: asyncio.Task[None] | None = None
    failures: int = 0
    next_at: float = 0.0
    reason: str = ""
    last: Connection | None = None
    ended_at: float = -inf
    refused: bool = False
    """The last attempt reached the peer, and failed in the capabilities exchange."""
    stays_away: bool = False


class Dialler:
    """Keeps the peers of `diameter.pcfs` connected, and connects to others when they are needed."""

    def __init__(
        self,
        peers: Peers,
        resolve: Resolve,
        allows: Callable[[str, str], bool],
        tls: Callable[[], ssl.SSLContext] | None,
    ) -> None:
        """`allows` tells whether a peer that is not listed may be at this host and address."""
        self._allows = allows
        self._usual_port = TLS_PORT if tls else PORT
        self.listed = peers.settings.addresses(self._usual_port)
        self._peers = peers
        self._resolve = resolve
        self._tls = tls
        self._attempts: dict[bytes, _Attempts] = {}
        self._stopped = False
        self.held_elsewhere: Collection[bytes] = ()
        """Those of `refusing` to which another process has a working connection."""

    @property
    def refusing(self) -> list[bytes]:
        """The listed peers that have refused our last attempt."""
        return [p for p in self.listed if p in self._attempts and self._attempts[p].refused]

    def address_of(self, peer: bytes) -> tuple[str, int]:
        return self.listed.get(peer) or (peer.decode(), self._usual_port)

    def reconfigure(self) -> None:
        """Follows the peers' new settings, and retires the dialled connections that those drop.

        A peer that is new or has moved is dialled at once, whatever its back-off was.
        """
        before, self.listed = self.listed, self._peers.settings.addresses(self._usual_port)
        changed = {peer for peer, _ in before.items() ^ self.listed.items()}
        for peer in changed:
            if (attempts := self._attempts.pop(peer, None)) and attempts.running:
                attempts.running.cancel()
        for connection in [each for each in self._peers.connections if each.dialled]:
            if (peer := connection.peer) not in changed:
                self._retire_if_forbidden(connection)
            elif peer not in self.listed:
                self._peers.retire(connection, "it is no longer in diameter.pcfs")
            elif not (connection.since and _leads_to(connection, before, self.listed[peer])):
                self._peers.retire(connection, "diameter.pcfs gives it another address")
        self._peers.changed.set()

    def keep_listed(self) -> None:
        """Dials each listed peer that we have no dialled connection to, if an attempt is due."""
        for peer in self.listed:
            # A peer that has dialled us under this name may not be the one in the settings.
            connection = self._peers.healthy(peer)
            if not (connection and connection.dialled) and not self._has_its_one(peer):
                self._begin(peer)

    async def reach(self, peer: bytes, seconds: float) -> Connection | None:
        """Dials a peer if an attempt is due, and returns the connection to it, or None.

        This waits up to `seconds` for the attempt, which goes on afterwards if it takes longer. It
        does not wait for a peer's back-off to end.
        """
        if not self._has_its_one(peer) and (running := self._begin(peer)):
            await asyncio.wait([running], timeout=seconds)
        return self._peers.healthy(peer)

    async def insist(self, peer: bytes, seconds: float) -> Connection | None:
        """Like `reach`, but cuts the back-off short, for a request that has no other way.

        The peer is still dialled at most ten times a second.
        """
        if not (attempts := self._attempts.get(peer)) or attempts.stays_away:
            return None
        if not attempts.running:
            await asyncio.sleep(attempts.ended_at + _SHORT_PAUSE - monotonic())
            attempts.next_at = min(attempts.next_at, attempts.ended_at + _SHORT_PAUSE)
        if not self._peers.healthy(peer) and (running := self._begin(peer)):
            await asyncio.wait([running], timeout=seconds)
        return self._peers.healthy(peer)

    def why_not(self, peer: bytes) -> str:
        """Why there is no connection to this peer, in words for a person."""
        attempts = self._attempts.get(peer)
        return (attempts and attempts.reason) or "it is not connected"

    def stop(self) -> None:
        self._stopped = True
        for attempts in self._attempts.values():
            if attempts.running:
                attempts.running.cancel()

    def _retire_if_forbidden(self, connection: Connection) -> None:
        is_listed = connection.peer in self.listed
        if not (is_listed or self._allows(connection.name, str(connection.address))):
            self._peers.retire(connection, "it is no longer in notifier.allow")

    def _has_its_one(self, peer: bytes) -> bool:
        """Whether a peer refuses us because it has a connection with our identity already."""
        is_connected = peer in self.held_elsewhere or self._peers.healthy(peer)
        return bool(is_connected and (attempts := self._attempts.get(peer)) and attempts.refused)

    def _begin(self, peer: bytes) -> asyncio.Task[None] | None:
        """Starts an attempt if one is due. Returns the attempt that is running, if any."""
        if self._stopped or (peer not in self._attempts and not self._make_room(peer)):
            return None
        attempts = self._attempts.setdefault(peer, _Attempts())
        if attempts.last and attempts.last.asked_to_stay_away:
            attempts.last, attempts.next_at = None, monotonic() + _STAY_AWAY_PAUSE
            attempts.stays_away = True
            attempts.reason = "it has asked us to stay away for now"
        last = attempts.last
        if last and (last.ended_at or clock.time()) - last.since > _STEADY_SECONDS:
            attempts.failures, attempts.next_at = 0, 0
        if not attempts.running and monotonic() >= attempts.next_at:
            attempts.running = asyncio.create_task(self._attempt(peer, attempts))
        return attempts.running

    def _make_room(self, peer: bytes) -> bool:
        """Whether one more peer can be tracked, if need be by forgetting one that is not in use.

        The limit is needed because bindings may name any number of peers.
        """
        others = [name for name in self._attempts if name not in self.listed]
        if peer in self.listed or len(others) < self._peers.settings.max_peers:
            return True
        for name in others:
            if not (self._attempts[name].running or name in self._peers.open):
                del self._attempts[name]
                return True
        return False

    async def _attempt(self, peer: bytes, attempts: _Attempts) -> None:
        attempts.last, attempts.stays_away = None, False
        try:
            attempts.last, attempts.reason = await self._connect(peer), ""
            attempts.refused = False
        except OSError as error:
            if (reason := str(error) or "the connection timed out") != attempts.reason:
                about = {"peer": peer.decode(), "reason": reason}
                log.warning("cannot connect to a Diameter peer", extra=about)
            attempts.reason = reason
            attempts.refused = isinstance(error, _RefusedError)
        finally:
            attempts.running, attempts.ended_at = None, monotonic()
            attempts.failures += 1
            pause = backoff(attempts.failures, FIRST_PAUSE, _LONGEST_PAUSE)
            attempts.next_at = monotonic() + pause

    async def _connect(self, peer: bytes) -> Connection:
        host, port = self.address_of(peer)
        tls = self._tls() if self._tls else None
        failure = OSError("the name has no address")
        for address in await self._resolve(host, peer in self.listed):
            try:
                async with asyncio.timeout(_CONNECT_SECONDS):
                    _, connection = await asyncio.get_running_loop().create_connection(
                        lambda: Connection(self._peers, peer),
                        address,
                        port,
                        ssl=tls,
                        server_hostname=host if tls else None,
                    )
            except OSError as error:
                failure = error
                continue
            if not (refusal := await connection.handshake):
                # The settings may have changed since the name was resolved.
                self._retire_if_forbidden(connection)
                return connection
            failure = _RefusedError(refusal)
        raise failure


def _leads_to(
    connection: Connection, dialled_by: Mapping[bytes, tuple[str, int]], address: tuple[str, int]
) -> bool:
    """Whether a connection that was dialled by an earlier list leads to this host and port."""
    host, port = address
    dialled_host, _ = dialled_by.get(connection.peer, (connection.name, 0))
    hosts = dialled_host.lower(), str(connection.address)
    return port == connection.port and host.lower() in hosts
