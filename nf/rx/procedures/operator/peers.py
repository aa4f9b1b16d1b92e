"""Each P-CSCF and PCF with its health, its live sessions, and the ends that it is still owed."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, cast

import msgspec

from nf.base import clock
from nf.base.hosts import HostList
from nf.base.words import counted
from nf.rx.model import N5Health, PeerConnection, Worker
from nf.rx.store.lists import SessionLists
from nf.rx.store.overview import Tally, tally, waiting_deletions
from nf.rx.store.peers import REMEMBERED_SECONDS, LastUp, PeerRecords
from nf.store.client import Store

Role = Literal["pcscf", "pcf", "agent", "unknown"]
Health = Literal["up", "suspect", "down", "unknown"]

ROLES: dict[Role, str] = {"pcscf": "P-CSCF", "pcf": "PCF", "agent": "Agent", "unknown": "Unknown"}
"""The name of each role in a table, in the order in which peers are listed."""

# A peer without sessions that stays for less is not missed afterwards, and nor is `nf probe`.
_VISIT_SECONDS = 5
PROBE_PREFIX = "nf-probe."
"""How the Origin-Host of every probe begins."""
_MOST_REMEMBERED = 1024
_UNCONNECTED = "it is connected to no worker"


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
    last_up: float | None = None
    """When it was last seen to be up, in Unix time. It is null while the peer is up."""
    calls: int = 0
    """How many of its live sessions are calls, rather than IMS registrations."""

    @property
    def role_name(self) -> str:
        return ROLES[self.role]


async def read_peers(store: Store, workers: Sequence[Worker], *, redirects: bool) -> list[RxPeer]:
    """The peers that these workers deal with, and those that they dealt with in the last hour.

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

    reports, last_up = _Reports(workers), await PeerRecords(store).last_up()
    expected = {name: last for name, last in last_up.items() if last.dials_us and _is_recent(last)}
    peers.add_expected(expected, reports)
    peers.add_those_in(reports)
    for peer in peers.values():
        peer.addresses = sorted({each.address for each in reports.connections.get(peer.name, ())})
        peer.health, peer.problem = reports.health_of(peer) if workers else ("unknown", "")
        if workers and peer.health == "unknown" and peer.name in expected:
            peer.health, peer.problem = "down", _UNCONNECTED
        if peer.health != "up" and (last := last_up.get(peer.name)):
            peer.last_up = clock.to_wall(last.at)
        is_counted = has_all_deletions if peer.kind == "n5" else not redirects
        is_empty = peer.role in ("pcscf", "pcf") and not (peer.sessions or peer.owed)
        peer.drained = is_counted and is_empty
    return sorted(peers.values(), key=lambda peer: (list(ROLES).index(peer.role), peer.name))


async def remember_peers(
    store: Store, workers: Sequence[Worker], peers: Sequence[RxPeer], allow: HostList
) -> None:
    """Notes which peers are up, so that one is missed when it goes. Only one process does so.

    A peer that `diameter.allow` no longer names has been retired, and is not missed. But if no
    other of its role is up, the list may be mistaken.
    """
    records, reports, now = PeerRecords(store), _Reports(workers), clock.time()
    listed, before = {peer.name for peer in peers}, await records.last_up()
    kept = {name: last for name, last in before.items() if name in listed or _is_recent(last)}
    roles_up = {peer.role for peer in peers if peer.health == "up"}
    for name, last in list(kept.items()) if allow.names else ():
        is_allowed = any(map(allow.has_name, (name, *last.via)))
        if last.dials_us and not is_allowed and last.role in roles_up:
            del kept[name]
    for peer in peers:
        paths = reports.paths_to(peer)
        is_visit = peer.role == "unknown" and all(now - c.since < _VISIT_SECONDS for c in paths)
        if peer.health == "up" and not (is_visit or peer.name.startswith(PROBE_PREFIX)):
            dials_us = bool(paths) and not any(each.dialled for each in paths)
            kept[peer.name] = LastUp(now, peer.role, peer.via, dials_us)
    if kept != before:
        latest = sorted(kept.items(), key=lambda each: -each[1].at)[:_MOST_REMEMBERED]
        await records.set_last_up(dict(latest))


def _is_recent(last: LastUp) -> bool:
    return clock.time() - last.at < REMEMBERED_SECONDS


class _Reports:
    """What all workers say of their peers, by the peer's name."""

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.connections: dict[str, list[PeerConnection]] = defaultdict(list)
        for connection in (each for worker in workers for each in worker.connections):
            self.connections[connection.peer].append(connection)
        self.down = {pcf: why for worker in workers for pcf, why in worker.down.items()}
        n5 = (report for worker in workers for report in worker.n5.items())
        self.n5: dict[str, N5Health] = dict(sorted(n5, key=lambda report: report[1].at))

    def paths_to(self, peer: RxPeer) -> list[PeerConnection]:
        """A peer's connections. A P-CSCF may be reached through its agents."""
        return [each for name in (peer.name, *peer.via) for each in self.connections.get(name, ())]

    def health_of(self, peer: RxPeer) -> tuple[Health, str]:
        """A peer's health, and what is wrong."""
        if latest := self.n5.get(peer.name):
            return "down" if latest.problem else "up", latest.problem
        paths = self.paths_to(peer)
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
        is_needed = (peer.sessions or peer.owed) and not peer.name.startswith(PROBE_PREFIX)
        if peer.role == "pcscf" and is_needed:
            return "down", _UNCONNECTED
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
            peer.calls += found.calls
        return peer

    def add_expected(self, expected: dict[str, LastUp], reports: _Reports) -> None:
        """Adds the peers that have lately dialled us, with the roles and agents that they had."""
        listed = {name for _, name in self} | {name for peer in self.values() for name in peer.via}
        for name, last in expected.items():
            if (pcscf := self.get(("pcscf", name))) and not (pcscf.sessions or pcscf.owed):
                pcscf.via = last.via
            # Behind an agent, only its sessions show that a P-CSCF is still there.
            elif not (name in listed or name in reports.down or last.via):
                self.add(cast(Role, last.role), name)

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
