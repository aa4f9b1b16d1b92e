"""Which process holds a connection to which Diameter peer."""

import asyncio
import contextlib
import os
import secrets
import socket
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import NoReturn

import msgspec

from nf.base.tasks import overlook_failure, spawn
from nf.diameter.dialling import Dialler
from nf.diameter.peers import Peers
from nf.rx.model import N5Health, PeerConnection, Worker
from nf.rx.store.keys import WORKERS
from nf.sbi.message import authority_of
from nf.store.client import Store
from nf.store.errors import OutageError
from nf.store.patterns.detour import Detour
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.patterns.presence import Presence

_CACHE_SECONDS = 1.0
_REFRESH_SECONDS = 3
# Without a pause between readings, each request for an unconnected peer would read the directory.
_PAUSE_SECONDS = 0.05
_GONE_SECONDS = 10
_CHANNEL = LIVE_PREFIX + WORKERS.encode()
_decode = msgspec.msgpack.Decoder(Worker).decode

Holder = tuple[str, PeerConnection]
"""A worker's id, and its connection."""


class Directory:
    """Announces this process's connections in the store, and reads those of the others."""

    def __init__(
        self, store: Store, peers: Peers, dialler: Dialler, n5: Callable[[], dict[str, N5Health]]
    ) -> None:
        """`n5` tells how the PCFs with N5 have answered this process."""
        self._n5 = n5
        self._store = store
        self.own_id = secrets.token_hex(8)
        self._replica = ""
        self._siblings: set[str] = set()
        self._presence = Presence(store, WORKERS, Worker)
        self._detour = Detour(store)
        self._heard: dict[str, tuple[float, Worker]] = {}
        self._telling: set[asyncio.Task[bool]] = set()
        self._peers = peers
        self._dialler = dialler
        self._holders: dict[bytes, list[Holder]] = {}
        self._realms: dict[str, str] = {}
        self._workers: list[Worker] = []
        self._read_at = -inf
        self._next_reading: asyncio.Task[None] | None = None

    async def announce(self) -> NoReturn:
        await self._presence.announce(self._announcement, self._peers.changed)

    async def listen(self) -> NoReturn:
        """Hears the announcements that the store cannot take."""

        def hear(message: bytes) -> None:
            worker = _decode(message)
            self._heard[worker.id] = monotonic(), worker

        await self._detour.listen(_CHANNEL, hear)

    async def keep_reading(self) -> NoReturn:
        """Keeps the others' connections known, in case the shard that lists them is lost."""
        while True:
            await asyncio.sleep(_REFRESH_SECONDS)
            if self._store.topology.slots:
                await self._lately(b"", fresh=False)

    def join(self, listener: socket.socket) -> None:
        """Makes this process a sibling of the other workers that serve the same port."""
        self._replica = f"{socket.gethostname()} {os.getppid()} {listener.getsockname()[1]}"
        self._peers.changed.set()

    async def holders(self, peer: bytes, *, fresh: bool = False) -> list[Holder]:
        """The other processes that are connected to the peer, the best connection first."""
        return await self._lately(peer, fresh=fresh or peer not in self._holders)

    async def is_held(self, peer: bytes) -> bool:
        """Whether another process has a connection to the peer that is not suspect."""
        return any(not held.suspect for _, held in await self.holders(peer))

    async def only_holder(self, peer: bytes) -> str | None:
        """The one worker of this replica that is connected to a peer, if there is just one."""
        others = await self._lately(peer, fresh=False)
        workers = {worker for worker, _ in others if worker in self._siblings}
        if peer in self._peers.open:
            workers.add(self.own_id)
        return workers.pop() if len(workers) == 1 else None

    async def holder_of(self, peer: bytes, link: int) -> str | None:
        """The other process that has this connection to a peer, unless that is suspect."""
        found = await self._lately(peer, fresh=False)
        return next((worker for worker, c in found if c.link == link and not c.suspect), None)

    async def states_of(self, peer: bytes) -> set[int]:
        """The Origin-State-Ids on the working connections of all processes to a peer."""
        own = [c for c in self._peers.usable.values() if c.peer == peer and not c.suspect]
        others = (c for _, c in await self._lately(peer, fresh=False) if not c.suspect)
        return {c.link.state for c in own} | {c.state for c in others}

    async def _lately(self, peer: bytes, *, fresh: bool) -> list[Holder]:
        if fresh or monotonic() - self._read_at > _CACHE_SECONDS:
            if not self._next_reading:
                self._next_reading = asyncio.create_task(self._read())
                self._next_reading.add_done_callback(overlook_failure)
            await asyncio.shield(self._next_reading)
        return self._holders.get(peer, [])

    async def realm_of(self, peer: bytes) -> bytes:
        """The realm that a peer has given any process, or nothing if none is connected to it."""
        if connection := self._peers.open.get(peer):
            return connection.realm
        await self.holders(peer)
        return self._realms.get(peer.decode(), "").encode()

    async def _read(self) -> None:
        await asyncio.sleep(max(0, self._read_at + _PAUSE_SECONDS - monotonic()))
        # Whoever asks from now on needs a later reading than this.
        self._next_reading, self._read_at = None, monotonic()
        holders: dict[bytes, list[Holder]] = {}
        workers = self._workers = await self._running_workers()
        self._realms = {peer: realm for each in workers for peer, realm in each.realms.items()}
        self._siblings = {worker.id for worker in workers if worker.replica == self._replica}
        for worker in workers:
            for connection in worker.connections if worker.id != self.own_id else ():
                holders.setdefault(connection.peer.encode(), []).append((worker.id, connection))
        for found in holders.values():
            found.sort(key=lambda holder: (holder[1].suspect, -holder[1].since))
        self._holders = holders

    async def _running_workers(self) -> list[Worker]:
        """During an outage and just after it, a worker that has not announced itself counts too."""
        found: list[Worker] = []
        try:
            found = await self._presence.live()
            if not self._presence.is_unsettled():
                self._heard.clear()
                return found
        except OutageError:
            with contextlib.suppress(OutageError):
                found = await self._presence.last_known()
        silent = {each for each, (at, _) in self._heard.items() if monotonic() > at + _GONE_SECONDS}
        self._heard = {each: heard for each, heard in self._heard.items() if each not in silent}
        known = (worker for worker in self._workers if worker.id not in silent)
        latest = (worker for _, worker in self._heard.values())
        return [*{worker.id: worker for worker in (*known, *found, *latest)}.values()]

    def _announcement(self) -> Worker:
        """This worker's description. Around an outage it also goes out by the detour."""
        worker = self._describe()
        if self._presence.is_unsettled():
            spawn(self._detour.send(_CHANNEL, msgspec.msgpack.encode(worker)), self._telling)
        return worker

    def _describe(self) -> Worker:
        connections = [
            PeerConnection(
                c.name,
                authority_of(str(c.address), c.port),
                c.dialled,
                c.since,
                c.suspect,
                c.link.id,
                c.link.state,
            )
            for c in self._peers.usable.values()
        ]
        down = self._dialler.listed.keys() - self._peers.open.keys()
        reasons = {peer.decode(): self._dialler.why_not(peer) for peer in down}
        realms = {c.name: c.realm.decode() for c in self._peers.open.values()}
        process = self.own_id, socket.gethostname(), os.getpid()
        return Worker(*process, connections, reasons, realms, self._n5(), self._replica)
