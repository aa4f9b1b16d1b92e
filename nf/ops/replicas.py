"""Which replicas of nf are alive. Each announces itself in the store, where `nf status` looks."""

from collections.abc import Callable
from typing import NoReturn

import msgspec

from nf.ops.listening import Listening
from nf.store.client import Store
from nf.store.patterns.presence import Presence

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


async def announce(store: Store, describe: Callable[[], Replica]) -> NoReturn:
    await Presence(store, _GROUP, Replica).announce(describe)


async def live_replicas(store: Store) -> list[Replica]:
    replicas = await Presence(store, _GROUP, Replica).live()
    return sorted(replicas, key=lambda replica: (replica.site or "", replica.host, replica.pid))
