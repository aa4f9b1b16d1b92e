"""Which replicas are alive, for `nf status`."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from typing import NoReturn

import msgspec

from nf.store.client import Store
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.script import Script, lua

_SCRIPT = Script(lua(__file__, "presence"))
_KEYS = (LIVE_PREFIX + b"{replicas}:until", LIVE_PREFIX + b"{replicas}:about")
_INTERVAL = 3
_LIFETIME = 10


class Replica(msgspec.Struct, rename="camel"):
    host: str
    pid: int
    version: str
    started: float
    workers: int
    notifier: bool


async def announce(store: Store, describe: Callable[[], Replica]) -> NoReturn:
    name = secrets.token_hex(8)

    async def say(seconds: int) -> None:
        with contextlib.suppress(StoreError):
            args = (name, msgspec.json.encode(describe()), seconds)
            await store.run(_SCRIPT, _KEYS, args, write=False)

    try:
        while True:
            await say(_LIFETIME)
            await asyncio.sleep(_INTERVAL)
    finally:
        await say(-1)


async def live_replicas(store: Store) -> list[Replica]:
    entries = await store.run(_SCRIPT, _KEYS, write=False)
    replicas = [msgspec.json.decode(entry, type=Replica) for entry in entries if entry]
    return sorted(replicas, key=lambda replica: (replica.host, replica.pid))
