"""The peers of all processes, and an Rx session as the operator sees it."""

import functools
from collections.abc import Sequence
from typing import Literal

import msgspec

from nf.base import clock
from nf.base.hosts import HostList
from nf.bsf.lookup import Ue
from nf.rx import metrics
from nf.rx.model import Route, Worker
from nf.rx.procedures.operator.gauges import set_gauges
from nf.rx.procedures.operator.peers import RxPeer, read_peers, remember_peers
from nf.rx.rules import lifecycle
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.keys import WORKERS
from nf.rx.store.routes import count_routes
from nf.sbi.types import format_time
from nf.store.client import Store
from nf.store.patterns.presence import Presence


class HeldConnection(msgspec.Struct):
    """A worker's connection to a peer. It is `suspect` while the peer answers no probe."""

    peer: str
    address: str
    dialled: bool
    since: float
    host: str
    pid: int
    suspect: bool


class DiameterState(msgspec.Struct):
    workers: int = 0
    """How many workers serve Diameter."""
    connections: list[HeldConnection] = msgspec.field(default_factory=list)
    down: dict[str, str] = msgspec.field(default_factory=dict)
    """The listed PCFs that no process is connected to, and why."""
    peers: list[RxPeer] = msgspec.field(default_factory=list)
    """Each P-CSCF and PCF, those with N5 included. `RxStatus.health` gives them."""


class RxSession(msgspec.Struct, rename="camel"):
    session_id: str
    state: Literal["routed", "translated", "aborted", "ending"]
    """A session that its PCF has ended is aborted. With any other reason it is ending."""
    af: str
    """The peer that the session's requests come from."""
    pcf: str
    """A Diameter identity, or the URI of the application session."""
    addresses: list[str]
    opened: str
    age_seconds: int
    supi: str
    gpsi: str
    pcscf: str
    """The identity of the AF itself. It differs from `af` if an agent is in between."""
    pcf_name: str
    """The PCF's name among the peers: its identity, or the scheme, host and port of its N5."""
    reason: str
    """Why the session has ended. It is empty while the session lives."""
    owed: list[Literal["pcscf", "pcf"]]
    """The peers that must still be told of the end."""


class RxStatus:
    """Reads the state of the Rx agent from the store, so it works in any process."""

    def __init__(self, store: Store, *, redirects: bool = False) -> None:
        self._store = store
        self._redirects = redirects
        self.outboxes = [AppSessions(store).outbox]
        self.sessions = functools.partial(count_routes, store)
        self._presence = Presence(store, WORKERS, Worker)

    async def counts(self) -> dict[str, int]:
        """Returns no counts, because counting Rx sessions takes a scan. `sessions` counts them."""
        return {}

    async def workers(self) -> list[Worker]:
        """The workers that serve Diameter."""
        return await self._presence.live()

    async def health(self) -> list[RxPeer]:
        """Each peer with its health and its counts. In a cluster this may need every shard."""
        return await read_peers(self._store, await self.workers(), redirects=self._redirects)

    async def remember(self, peers: Sequence[RxPeer], allow: Sequence[str] = ()) -> None:
        """Notes which of the peers that `health` has just given are up."""
        await remember_peers(self._store, await self.workers(), peers, HostList(allow))

    async def peers(self) -> DiameterState:
        """The Diameter connections of all workers."""
        workers = await self.workers()
        held = [
            HeldConnection(
                c.peer, c.address, c.dialled, clock.to_wall(c.since), w.host, w.pid, c.suspect
            )
            for w in workers
            for c in w.connections
        ]
        connected = {each.peer for each in held}
        down = {pcf: why for w in workers for pcf, why in w.down.items() if pcf not in connected}
        held.sort(key=lambda each: (each.peer, each.host, each.pid))
        return DiameterState(len(workers), held, dict(sorted(down.items())))

    async def refresh_gauges(self) -> None:
        metrics.PCFS_DOWN.set(len((await self.peers()).down))
        set_gauges(await self.health())


def is_shown(route: Route) -> bool:
    """Whether a session lives, or one of its peers has yet to hear of its end or to act on it."""
    if not (ending := route.ending):
        return not route.ended
    awaits_str = route.translation and ending.reason == lifecycle.Reason.PCF_ABORTED
    return ending.owes_af or ending.owes_pcf or bool(awaits_str and not route.ended)


def shown(route: Route) -> RxSession:
    own, ue, ending = route.translation, route.ue or Ue(), route.ending
    session = RxSession(
        lifecycle.session_id(route).decode(errors="replace"),
        "routed" if not own else "translated" if own.phase == "open" else "aborted",
        route.via.decode(),
        own.uri if own else route.pcf.decode(),
        ue.addresses,
        format_time(int(clock.to_wall(route.opened))),
        max(0, round(clock.time() - route.opened)),
        ue.supi,
        ue.gpsi,
        route.af_name.decode(errors="replace"),
        route.pcf_name.decode(),
        ending.reason if ending else "",
        list(route.owed),
    )
    if ending:
        session.state = "aborted" if ending.reason == lifecycle.Reason.PCF_ABORTED else "ending"
    return session
