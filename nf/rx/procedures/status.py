"""The Diameter peers of all processes, for the operator and the gauges."""

import functools

import msgspec

from nf.rx import metrics
from nf.rx.model import PeerConnection, Worker
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.keys import WORKERS
from nf.rx.store.routes import count_routes
from nf.store.client import Store
from nf.store.patterns.presence import Presence


class HeldConnection(PeerConnection):
    host: str
    pid: int


class DiameterState(msgspec.Struct):
    workers: int = 0
    """How many serve Diameter."""
    connections: list[HeldConnection] = msgspec.field(default_factory=list)
    down: dict[str, str] = msgspec.field(default_factory=dict)
    """The listed PCFs that no process is connected to, and why."""


class RxStatus:
    def __init__(self, store: Store) -> None:
        self.outbox = AppSessions(store).outbox
        self.sessions = functools.partial(count_routes, store)
        self._presence = Presence(store, WORKERS, Worker)

    async def peers(self) -> DiameterState:
        workers = await self._presence.live()
        held = [
            HeldConnection(each.peer, each.address, each.dialled, each.since, w.host, w.pid)
            for w in workers
            for each in w.connections
        ]
        connected = {each.peer for each in held}
        down = {pcf: why for w in workers for pcf, why in w.down.items() if pcf not in connected}
        held.sort(key=lambda each: (each.peer, each.host, each.pid))
        return DiameterState(len(workers), held, dict(sorted(down.items())))

    async def refresh_gauges(self) -> None:
        metrics.PCFS_DOWN.set(len((await self.peers()).down))
