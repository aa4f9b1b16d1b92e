"""Each P-CSCF and PCF with its health, its live sessions, and the ends that it is still owed."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import msgspec

from nf.base.words import counted
from nf.rx.model import N5Health, PeerConnection, Worker
from nf.rx.store.lists import SessionLists
from nf.rx.store.overview import Tally, tally, waiting_deletions
from nf.store.client import Store

Role = Literal["pcscf", "pcf", "agent", "unknown"]
Health = Literal["up", "suspect", "down", "unknown"]

ROLES: dict[Role, str] = {"pcscf": "P-CSCF", "pcf": "PCF", "agent": "Agent", "unknown": "Unknown"}
"""The name of each role in a table, in the order in which peers are listed."""


class RxPeer(msgspec.Struct, rename="camel"):
    """A peer of the Rx agent. One that has dialled us has an unknown role until it has sessions."""

    name: str
    """A Diameter identity, or the scheme, host and port of a PCF's N5."""
    role: Role
    kind: Literal["diameter", "n5"]
    health: Health = "unknown"
    """It is unknown while no worker has a reason to reach the peer."""
    problem: str = ""
    sessions: int = 0
    """How many live sessions it has."""
    owed: int = 0
    """How many sessions have ended without its having been told yet."""
    owed_seconds: int = 0
    """About how long the oldest of those has waited."""
    drained: bool = False
    """It has no live session, and is owed nothing."""
    via: list[str] = msgspec.field(default_factory=list)
    """The agents through which a P-CSCF's requests come."""
    addresses: list[str] = msgspec.field(default_factory=list)
    """The far ends of its Diameter connections."""

    @property
    def role_name(self) -> str:
        return ROLES[self.role]


async def read_peers(store: Store, workers: Sequence[Worker], *, redirects: bool) -> list[RxPeer]:
    """The peers that these workers deal with, and those that had sessions within the last hour.

    If the agent `redirects`, sessions pass it by, so no Diameter peer is known to have drained.
    """
    lists = await SessionLists(store).all()
    tallies = await asyncio.gather(*(tally(store, between) for between in lists))
    deletions, has_all_deletions = await waiting_deletions(store)
    peers = _Peers()
    for between, found in zip(lists, tallies, strict=True):
        if between.af:
            pcscf = peers.count("pcscf", between.af, found, owed=not between.pcf)
            pcscf.via = sorted({*pcscf.via, *map(_text, found.via)} - {pcscf.name})
        if between.pcf:
            peers.count("pcf", between.pcf, found, owed=not between.af)
    for pcf, found in deletions.items():
        peers.count("pcf", pcf, found, owed=True)

    reports = _Reports(workers)
    peers.add_those_in(reports)
    for peer in peers.values():
        peer.addresses = sorted({each.address for each in reports.connections.get(peer.name, ())})
        peer.health, peer.problem = reports.health_of(peer) if workers else ("unknown", "")
        is_counted = has_all_deletions if peer.kind == "n5" else not redirects
        is_empty = peer.role in ("pcscf", "pcf") and not (peer.sessions or peer.owed)
        peer.drained = is_counted and is_empty
    return sorted(peers.values(), key=lambda peer: (list(ROLES).index(peer.role), peer.name))


class _Reports:
    """What all workers say of their peers, by the peer's name."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.connections: dict[str, list[PeerConnection]] = defaultdict(list)
        for connection in (each for worker in workers for each in worker.connections):
            self.connections[connection.peer].append(connection)
        self.down = {pcf: why for worker in workers for pcf, why in worker.down.items()}
        n5 = (report for worker in workers for report in worker.n5.items())
        self.n5: dict[str, N5Health] = dict(sorted(n5, key=lambda report: report[1].at))

    def health_of(self, peer: RxPeer) -> tuple[Health, str]:
        """A peer's health, and what is wrong. A P-CSCF may be reached through its agents."""
        if latest := self.n5.get(peer.name):
            return "down" if latest.problem else "up", latest.problem
        paths = [each for name in (peer.name, *peer.via) for each in self.connections.get(name, ())]
        suspects = sum(each.suspect for each in paths)
        if suspects and suspects == len(paths):
            return "suspect", "a probe has gone unanswered"
        if suspects:
            of_all = counted(len(paths), "connection")
            return "up", f"a probe has gone unanswered on {suspects} of {of_all}"
        if paths:
            return "up", ""
        if peer.name in self.down:
            return "down", self.down[peer.name]
        # We dial a PCF when we need it, but only a P-CSCF itself can open its connection.
        if peer.role == "pcscf" and (peer.sessions or peer.owed):
            return "down", "it is connected to no worker"
        return "unknown", ""


class _Peers(dict[tuple[Role, str], RxPeer]):
    """The peers that have been found so far, by role and name."""

    def add(self, role: Role, name: str) -> RxPeer:
        return self.setdefault(
            (role, name), RxPeer(name, role, "n5" if "/" in name else "diameter")
        )

    def count(self, role: Role, name: bytes, found: Tally, *, owed: bool) -> RxPeer:
        peer = self.add(role, _text(name))
        if owed:
            peer.owed += found.size
            peer.owed_seconds = max(peer.owed_seconds, round(found.waited))
        else:
            peer.sessions += found.size
        return peer

    def add_those_in(self, reports: _Reports) -> None:
        """Adds the peers that are on no list of sessions."""
        agents = {name for peer in self.values() for name in peer.via}
        dialled = [n for n, held in reports.connections.items() if any(c.dialled for c in held)]
        for name in (*reports.down, *reports.n5, *dialled):
            self.add("pcf", name)
        for name in (agents | reports.connections.keys()) - {name for _, name in self}:
            self.add("agent" if name in agents else "unknown", name)


def _text(name: bytes) -> str:
    return name.decode(errors="replace")
