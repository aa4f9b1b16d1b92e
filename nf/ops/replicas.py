"""Which replicas of nf are alive. Each announces itself in the store, where `nf status` looks."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from nf.base import clock
from nf.ops.component import running
from nf.ops.listening import Listening
from nf.ops.traffic import Record
from nf.store.client import Store
from nf.store.patterns.presence import Presence

REMEMBERED_SECONDS = 600
"""How long the last heartbeat of a replica is kept, unless the replica has stopped in order."""

_GROUP = "replicas"


class Replica(msgspec.Struct, rename="camel"):
    host: str
    pid: int
    version: str
    started: float
    workers: int
    notifier: bool
    site: str | None = None
    listening: Listening | None = None


class Heartbeat(msgspec.Struct):
    """The last that a replica has said, and the steady time of that."""

    replica: Replica
    at: float


@dataclass(slots=True)
class OwnReplica:
    """What a running replica knows without the store."""

    describe: Callable[[], Replica]
    traffic: deque[Record] = field(default_factory=deque)
    onsets: dict[str, float] = field(default_factory=dict)
    """When each finding of its latest judgement of health began."""


async def announce(store: Store, describe: Callable[[], Replica]) -> None:
    heartbeats = _heartbeats(store)
    async with running([lambda: heartbeats.announce(lambda: Heartbeat(describe(), clock.time()))]):
        await Presence(store, _GROUP, Replica).announce(describe)


async def live_replicas(store: Store) -> list[Replica]:
    return in_order(await Presence(store, _GROUP, Replica).live())


async def last_heartbeats(store: Store) -> list[Heartbeat]:
    """Those of the running replicas, and of the lately killed ones. An earlier release has none."""
    return await _heartbeats(store).stored()


def in_order(replicas: list[Replica]) -> list[Replica]:
    return sorted(replicas, key=lambda replica: (replica.site or "", replica.host, replica.pid))


def _heartbeats(store: Store) -> Presence[Heartbeat]:
    return Presence(store, "heartbeats", Heartbeat, REMEMBERED_SECONDS)
