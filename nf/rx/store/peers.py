"""What has befallen the peers, and may have ended their sessions: restarts and lost connections."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec

from nf.base.clock import time
from nf.rx.store.keys import LAST_UP, LINKS, N5_CHECKS, PEER_STATES, RESTARTS
from nf.store.client import Store
from nf.store.commands import Script, lua, pairs
from nf.store.patterns.hashes import delete_if
from nf.store.servers.pipeline import Reply

REMEMBERED_SECONDS = 3600
"""How long a peer without sessions is still reported after it has gone."""

_STATE = Script(lua(__file__, "peer_state"))


class LastUp(msgspec.Struct, array_like=True):
    """When a peer was last seen to be up, and what it then was."""

    at: float
    role: str
    via: list[str]
    dials_us: bool
    """The peer or its agent has opened the connections, so we cannot open another."""


class Restart(NamedTuple):
    """A peer's new Origin-State-Id. Its former one was seen at time `at`, which is 0 if never."""

    peer: bytes
    state: int
    at: float
    stored: bytes


class Link(NamedTuple):
    """A connection that has carried an AF's requests, and when it was last known to work."""

    af: bytes
    at: float
    field: bytes
    stored: bytes


class PeerRecords:
    """Holds each restart and each lost connection until its sessions have been looked at."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def note_state(self, peer: bytes, state: int, seen: float) -> Reply:
        return self._store.run(_STATE, [PEER_STATES, RESTARTS], [peer, state, seen])

    async def states(self, peers: Sequence[bytes]) -> list[int]:
        """The highest Origin-State-Id that each peer has given any process, or 0."""
        found = await self._store.read("HMGET", PEER_STATES, *peers)
        return [int(each.split()[0]) if each else 0 for each in found]

    async def restarts(self) -> list[Restart]:
        found = pairs(await self._store.read("HGETALL", RESTARTS)).items()
        return [Restart(peer, int(v.split()[0]), float(v.split()[1]), v) for peer, v in found]

    def finish_restart(self, restart: Restart) -> Reply:
        return delete_if(self._store, RESTARTS, restart.peer, restart.stored)

    def renew_link(self, af: bytes, link: int) -> Reply:
        """Notes that a connection works. One that is neither renewed nor closed has been lost."""
        return self._store.write_even_if_full("HSET", LINKS, _field(af, link), time())

    def request_audit(self, af: bytes) -> Reply:
        """Has an AF asked about its sessions, as after a lost connection."""
        return self.renew_link(af, 0)

    def close_link(self, af: bytes, link: int) -> Reply:
        return self._store.write_even_if_full("HDEL", LINKS, _field(af, link))

    async def links(self) -> list[Link]:
        found = pairs(await self._store.read("HGETALL", LINKS)).items()
        return [Link(field.split()[0], float(at), field, at) for field, at in found]

    def finish_link(self, link: Link) -> Reply:
        return delete_if(self._store, LINKS, link.field, link.stored)

    async def n5_checked(self, pcf: bytes) -> float:
        """When the sessions at a PCF with N5 were last all known to be there, or 0."""
        return float(await self._store.read("HGET", N5_CHECKS, pcf) or 0)

    def note_n5_checked(self, pcf: bytes, at: float) -> Reply:
        return self._store.write_even_if_full("HSET", N5_CHECKS, pcf, at)

    async def last_up(self) -> dict[str, LastUp]:
        stored = await self._store.read("GET", LAST_UP)
        return msgspec.json.decode(stored or b"{}", type=dict[str, LastUp])

    def set_last_up(self, peers: dict[str, LastUp]) -> Reply:
        value = msgspec.json.encode(peers)
        return self._store.write_even_if_full("SET", LAST_UP, value, "EX", REMEMBERED_SECONDS)

    async def forget_all_but(self, peers: Collection[bytes]) -> None:
        for key in (PEER_STATES, N5_CHECKS):
            if others := [p for p in await self._store.read("HKEYS", key) if p not in peers]:
                await self._store.write("HDEL", key, *others)


def _field(af: bytes, link: int) -> bytes:
    return b"%s %d" % (af, link)
