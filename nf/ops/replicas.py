"""Which replicas of nf are alive. Each announces itself in the store, where `nf status` looks."""

import functools
import hashlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec

from nf.base import clock
from nf.base.errors import UserError
from nf.base.settings import read_secret
from nf.ops.component import running
from nf.ops.listening import Listening
from nf.ops.traffic import Record
from nf.store.client import Store
from nf.store.patterns.presence import Presence
from nf.store.servers.url import parse_url
from nf.store.settings import RedisSettings

REMEMBERED_SECONDS = 600
"""How long the last heartbeat of a replica is kept."""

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
    login: str = ""
    """What `login_of` gives for its settings."""
    reload_failed: bool = False
    restart_pending: bool = False


class Heartbeat(msgspec.Struct):
    """The last that a replica has said, and the steady time of that."""

    replica: Replica
    at: float
    stopped: bool = False
    """It has stopped in order."""


@dataclass(slots=True)
class OwnReplica:
    """What a running replica knows without the store."""

    describe: Callable[[], Replica]
    traffic: deque[Record] = field(default_factory=deque)
    onsets: dict[str, float] = field(default_factory=dict)
    """When each finding of its latest judgement of health began."""


async def announce(store: Store, describe: Callable[[], Replica]) -> None:
    def beat(*, stopped: bool = False) -> Heartbeat:
        return Heartbeat(describe(), clock.time(), stopped)

    farewell = functools.partial(beat, stopped=True)
    async with running([lambda: _heartbeats(store).announce(beat, farewell=farewell)]):
        await Presence(store, _GROUP, Replica).announce(describe)


async def live_replicas(store: Store) -> list[Replica]:
    return in_order(await Presence(store, _GROUP, Replica).live())


async def last_heartbeats(store: Store) -> list[Heartbeat]:
    """Those of the replicas that run, or have lately ended. An earlier release sends none."""
    return await _heartbeats(store).stored()


def login_of(redis: RedisSettings) -> str:
    """A digest of the ACL user, which tells whether two processes have the same permissions."""
    in_url = parse_url(redis.url).username if redis.url else ""
    try:
        user = read_secret(redis.username, redis.username_file) or in_url or "default"
    except UserError:
        # The connections that are open outlast a file that has gone.
        return ""
    return hashlib.blake2b(user.encode(), digest_size=4).hexdigest()


def in_order(replicas: list[Replica]) -> list[Replica]:
    return sorted(replicas, key=lambda replica: (replica.site or "", replica.host, replica.pid))


def _heartbeats(store: Store) -> Presence[Heartbeat]:
    return Presence(store, "heartbeats", Heartbeat, REMEMBERED_SECONDS)
