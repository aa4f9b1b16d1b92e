"""The connections to one scheme, host and port: choosing one, dialling, and replacing dead ones."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from time import monotonic

from nf.base.tasks import spawn
from nf.http import liveness
from nf.http.client_errors import NewConnectionError, NotConnectedError, NotProcessedError
from nf.http.http2_client import Http2Channel

Connect = Callable[[Callable[[], None]], Awaitable[Http2Channel]]
"""Opens a connection, which reports its changes to the given function. Raises ClientError."""

CONNECT_SECONDS = 3.0

PREFACE_SECONDS = 1.0
"""How long a new connection waits for the server to show whether it speaks HTTP/2."""

_MAX_CHANNELS = 64
_MAX_DIALS = 4
# Under mutual TLS, a peer that refuses our certificate hangs up only after the handshake.
_MOST_HANG_UPS = 3
_HANGS_UP = "the peer closes each new connection"
_REDIAL_SECONDS = 1.0
_HTTP1_MEMORY_SECONDS = 300.0


class Origin:
    """Keeps one peer's HTTP/2 connections, oldest first, and whether to use HTTP/1.1 for now."""

    def __init__(self, connect: Connect) -> None:
        self.http1_address = ""
        self.http1_until = 0.0
        self.http1_load = 0
        self.http1_proven = False
        """True if the peer has spoken HTTP/1.1, and has not merely hung up on HTTP/2."""
        self._connect = connect
        self._channels: list[Http2Channel] = []
        self._dials: set[asyncio.Task[None]] = set()
        self._latest_dial: asyncio.Task[None] | None = None
        self._dialled_at = -math.inf
        self._redial: asyncio.TimerHandle | None = None
        self._change: asyncio.Future[None] | None = None
        self._closed = False
        self._is_allowed: Callable[[str], bool] = lambda address: True

    @property
    def uses_http1(self) -> bool:
        return monotonic() < self.http1_until

    def fall_back(self, channel: Http2Channel) -> None:
        """Turns to HTTP/1.1, because this connection has shown that the peer lacks HTTP/2."""
        channel.close()
        self.http1_address = channel.address
        self.http1_until = monotonic() + _HTTP1_MEMORY_SECONDS
        self.http1_proven = not channel.hung_up

    def ready_channel(self, connected_by: float) -> Http2Channel | None:
        """The oldest connection that was open by that time and has room for a request, if any."""
        if not self.uses_http1:
            for channel in self._channels:
                if channel.has_room and channel.usable and channel.opened_at <= connected_by:
                    return channel
        return None

    async def channel(self, connected_by: float = math.inf) -> Http2Channel | None:
        """A connection for a request, or None if the peer gets HTTP/1.1. Raises ClientError.

        If `connected_by` is finite, this takes one that was open by then, and never dials.
        """
        dial, restricted, lost = None, connected_by < math.inf, 0
        while not self.uses_http1:
            if channel := self.ready_channel(connected_by):
                return channel
            usable = [c for c in self._channels if c.usable and c.opened_at <= connected_by]
            if usable and (restricted or len(usable) >= _MAX_CHANNELS):
                # nghttp2 queues what exceeds the peer's limit.
                return min(usable, key=lambda channel: channel.load)
            if restricted:
                raise NewConnectionError("no working connection is old enough")
            if dial and dial.done():
                if dial.cancelled():
                    raise NotConnectedError("the client is closed")
                dial.result()
                dial, lost = None, lost + (not usable)
                if lost >= _MOST_HANG_UPS:
                    raise NotConnectedError(_HANGS_UP)
            dial = dial or self._dial()
            await asyncio.wait([dial, self._next_change()], return_when=asyncio.FIRST_COMPLETED)
        return None

    async def oldest_alive(self) -> Http2Channel | None:
        """The oldest connection that answers a PING, or None if the peer gets HTTP/1.1."""
        dials = 0
        while True:
            if not (channel := next((c for c in self._channels if c.usable), None)):
                if (dials := dials + 1) > _MOST_HANG_UPS:
                    raise NotConnectedError(_HANGS_UP)
                if not await self.channel():
                    return None
                continue
            channel.liveness.ping()
            while channel.usable and channel.liveness.pinging:
                await asyncio.wait([self._next_change()])
            if self._is_oldest(channel):
                return channel
            if channel.usable:
                # A peer that was only stalled answers on its older connection in a moment.
                await asyncio.wait([self._next_change()], timeout=liveness.GRACE_SECONDS)
                if channel is next((c for c in self._channels if c.usable), None):
                    return channel

    def keep_only(self, is_allowed: Callable[[str], bool]) -> None:
        """Stops using the other addresses. A connection to one closes after its last reply."""
        self._is_allowed = is_allowed
        if self.http1_address and not is_allowed(self.http1_address):
            self.http1_until = 0
        for channel in self._channels:
            if not is_allowed(channel.address):
                channel.open = False
                if not channel.load:
                    channel.close()

    def close(self) -> None:
        self._closed = True
        if self._redial:
            self._redial.cancel()
        for dial in self._dials:
            dial.cancel()
        for channel in self._channels:
            channel.close()

    def _is_oldest(self, channel: Http2Channel) -> bool:
        """Whether a connection is usable, and no older one is likely to become so."""
        likely = (c for c in self._channels if c.open and not c.stranded)
        return channel.usable and channel is next(likely)

    def _next_change(self) -> asyncio.Future[None]:
        self._change = self._change or asyncio.get_running_loop().create_future()
        return self._change

    def _changed(self) -> None:
        """Wakes those who wait for a connection, and looks for a way round each suspect one."""
        if self._change:
            self._change.set_result(None)
            self._change = None
        self._channels = [channel for channel in self._channels if not channel.closed]
        usable = [channel for channel in self._channels if channel.usable]
        for channel in self._channels:
            if not channel.liveness.suspect or channel.liveness.replaced or self._closed:
                continue
            if any(other.liveness.heard_at >= channel.liveness.suspect_since for other in usable):
                channel.liveness.replace()
            elif usable:
                for other in usable:
                    other.liveness.ping()
            elif channel.load and not self._redial:
                self._dial()
                self._redial = asyncio.get_running_loop().call_later(_REDIAL_SECONDS, self._retry)

    def _retry(self) -> None:
        self._redial = None
        self._changed()

    def _dial(self) -> asyncio.Task[None]:
        """The attempt to connect that is under way. Beside a suspect, one starts every second."""
        replacing = any(c.liveness.suspect and not c.liveness.replaced for c in self._channels)
        overdue = replacing and monotonic() - self._dialled_at > _REDIAL_SECONDS * 0.9
        dial = self._latest_dial
        if not dial or dial.done() or (overdue and len(self._dials) < _MAX_DIALS):
            self._dialled_at = monotonic()
            dial = self._latest_dial = spawn(self._add_channel(replacing), self._dials)
        return dial

    async def _add_channel(self, replacing: bool) -> None:
        channel = await self._connect(self._changed)
        try:
            # A server that stays silent may be waiting for a request; one that speaks only
            # HTTP/1.1 answers the preface with an error or hangs up.
            if not replacing:
                await asyncio.wait([channel.speaks_http2], timeout=PREFACE_SECONDS)
            elif not await self._answers(channel):
                # The kernel accepts connections for a hung process, so they prove nothing.
                raise NotConnectedError("cannot connect: the peer does not answer")
            if not self._is_allowed(channel.address):
                raise NotProcessedError("the address was forbidden while we connected")
            if channel.lacks_http2:
                self.fall_back(channel)
            elif not channel.open:
                raise NotProcessedError("the peer closed the new connection")
            elif not (replacing and any(c.usable and c.has_room for c in self._channels)):
                self._channels.append(channel)
                self._channels.sort(key=lambda channel: channel.opened_at)
                self._changed()
        finally:
            if channel not in self._channels:
                channel.close()

    async def _answers(self, channel: Http2Channel) -> bool:
        await asyncio.wait([channel.first_heard], timeout=CONNECT_SECONDS)
        return channel.first_heard.done() and not channel.hung_up
