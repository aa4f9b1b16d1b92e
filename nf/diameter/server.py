"""The Diameter server: listening, redialling, checking time limits, and shutting down in order."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from time import monotonic

from nf.base.ports import Port
from nf.diameter import metrics
from nf.diameter.connection import HANDSHAKE_SECONDS, Connection
from nf.diameter.delegation import Delegation
from nf.diameter.dialling import Dialler
from nf.diameter.peers import Peers
from nf.diameter.settings import DiameterSettings

FINISH_SECONDS = 20
"""How long the application may go on after the last connection has ended."""

_CHECK_INTERVAL = 0.05
_QUIET_SECONDS = 0.5
_HANDOVER_GAP_SECONDS = 0.1


def drain_seconds(settings: DiameterSettings) -> float:
    """The longest that `serving` takes to end, and the application to finish its work."""
    return 2 * (2 * _QUIET_SECONDS + settings.timeout) + FINISH_SECONDS if settings.enabled else 0


@contextlib.asynccontextmanager
async def serving(
    listener: socket.socket,
    peers: Peers,
    dialler: Dialler,
    delegation: Delegation,
    tls: ssl.SSLContext | None,
) -> AsyncIterator[None]:
    """Serves until the block ends, then disconnects in order."""
    for direction in ("accepted", "dialled"):
        metrics.CONNECTIONS.labels(direction)
    port = Port(
        "diameter",
        listener,
        lambda: Connection(peers),
        peers.settings.max_peers,
        on_refusal=metrics.CONNECTIONS_ENDED.labels("limit").inc,
        tls=tls,
        handshake_seconds=HANDSHAKE_SECONDS,
    )
    maintenance = asyncio.create_task(_maintain(peers, dialler))
    try:
        yield
    finally:
        port.close()
        # The clients' last requests still need the connections to the servers.
        await _disconnect(peers, lambda connection: connection.is_client)
        await _wait_for_handovers(peers)
        delegation.leave()
        dialler.stop()
        await _disconnect(peers, lambda connection: True)
        maintenance.cancel()


async def _maintain(peers: Peers, dialler: Dialler) -> None:
    """Keeps dialling the listed peers, and checking the time limits of every connection."""
    while True:
        dialler.keep_listed()
        began = monotonic()
        await asyncio.sleep(_CHECK_INTERVAL)
        if monotonic() - began > 2 * _CHECK_INTERVAL:
            # We have stalled, so the answers that seem to be late may only be unread.
            await asyncio.sleep(0.005)
        now = monotonic()
        for connection in list(peers.connections):
            connection.check_timeouts(now)


async def _wait_for_handovers(peers: Peers) -> None:
    """Waits, for a limited time, until no request has been sent to a peer for a moment.

    The other workers stop at the same time, and may still be sending requests through this one.
    """
    began = monotonic()
    while peers.connections and (now := monotonic()) < began + 2 * _QUIET_SECONDS:
        if now > max(began, *(each.asked_at for each in peers.connections)) + _HANDOVER_GAP_SECONDS:
            return
        await asyncio.sleep(0.01)


async def _disconnect(peers: Peers, chosen: Callable[[Connection], bool]) -> None:
    """Disconnects the chosen connections, and waits until they have ended.

    Many peers hang up as soon as they are asked to disconnect. So a busy connection first gets up
    to `_QUIET_SECONDS` to finish its requests.
    """
    deadline = monotonic() + _QUIET_SECONDS
    leaving = set(filter(chosen, peers.connections))
    while leaving := leaving & peers.connections:
        for connection in leaving:
            if connection.idle or monotonic() > deadline:
                connection.disconnect()
        await asyncio.sleep(0.002)
