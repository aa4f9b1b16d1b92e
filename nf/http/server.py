"""The HTTP server: one port for both protocols, and its connections from accepting to draining."""

import asyncio
import contextlib
import math
import random
import socket
import ssl
from collections.abc import AsyncIterator
from time import monotonic

from nf.base.ports import Port
from nf.http import metrics
from nf.http.connection import Connection, ServerState
from nf.http.dispatch import Dispatcher
from nf.http.http1 import Http1Connection
from nf.http.http2 import PREFACE, Http2Connection
from nf.http.settings import ServerSettings
from nf.sbi.message import Origin, authority_of

_CHECK_INTERVAL = 0.25


@contextlib.asynccontextmanager
async def serving(
    listener: socket.socket,
    dispatcher: Dispatcher,
    settings: ServerSettings,
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[None]:
    """Serves until the block ends, then waits up to `drain_timeout` for the open requests."""
    state = ServerState(dispatcher, settings)
    metrics.IN_FLIGHT.set_function(lambda: dispatcher.in_flight)
    metrics.WAITING.set_function(lambda: dispatcher.waiting)
    port = Port(
        "sbi",
        listener,
        lambda: _ProtocolDetector(state),
        settings.max_connections,
        on_refusal=metrics.CONNECTIONS_ENDED.labels("limit").inc,
        tls=tls,
        handshake_seconds=settings.request_timeout,
    )
    tasks = [
        asyncio.create_task(_keep_checking_timeouts(state)),
        asyncio.create_task(dispatcher.overload.keep_ticking()),
    ]
    try:
        yield
    finally:
        port.close()
        await _drain(state)
        for task in tasks:
            task.cancel()


async def _keep_checking_timeouts(state: ServerState) -> None:
    while True:
        await asyncio.sleep(_CHECK_INTERVAL)
        now = monotonic()
        for connection, retirement in list(state.connections.items()):
            if now >= retirement:
                state.connections[connection] = math.inf
                metrics.CONNECTIONS_ENDED.labels("age").inc()
                connection.retire()
            connection.check_timeouts(now)


async def _drain(state: ServerState) -> None:
    deadline = monotonic() + state.settings.drain_timeout
    await asyncio.sleep(0.01)  # Connections just accepted are not yet in `state.connections`.
    dispatcher = state.dispatcher
    while (
        state.connections or dispatcher.in_flight or dispatcher.waiting
    ) and monotonic() < deadline:
        for connection in list(state.connections):
            connection.retire()
        await asyncio.sleep(0.02)
    for connection in list(state.connections):
        connection.abort()


class _ProtocolDetector(Connection):
    """Stands in for a new connection until its first bytes show which protocol it speaks.

    This works under TLS too, because the client then speaks the protocol that ALPN chose.
    """

    def __init__(self, server: ServerState) -> None:
        super().__init__(server)
        self._seen = b""
        self._deadline = self._active + self._settings.request_timeout

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._server.connections[self] = math.inf

    def data_received(self, data: bytes) -> None:
        self._seen += data
        if len(self._seen) < len(PREFACE) and PREFACE.startswith(self._seen):
            return
        state, transport = self._server, self._transport
        origin = Origin(
            "https" if transport.get_extra_info("ssl_object") else "http",
            authority_of(*transport.get_extra_info("sockname")[:2]),
            state.settings.api_root.rstrip("/"),
            (transport.get_extra_info("peername") or [""])[0].removeprefix("::ffff:"),
        )
        kind = Http2Connection if self._seen.startswith(PREFACE) else Http1Connection
        connection = kind(state, origin)
        lifetime = state.settings.max_connection_age * random.uniform(0.8, 1.2) or math.inf
        state.connections.pop(self, None)
        state.connections[connection] = self._active + lifetime
        transport.set_protocol(connection)
        connection.connection_made(transport)
        connection.data_received(self._seen)

    def check_timeouts(self, now: float) -> None:
        if now > self._deadline:
            self._end("slow")

    def retire(self) -> None:
        self._deadline = min(self._deadline, monotonic() + 1)
