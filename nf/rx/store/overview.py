"""The reads by which the operator counts sessions and pages through them. No peer waits for one."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from nf.base.clock import time
from nf.rx.model import origin_of
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.keys import APP_SESSIONS, OF_UE, name_for
from nf.rx.store.lists import Between
from nf.rx.store.routes import read_routes
from nf.rx.store.ue_lists import MOST_LISTED
from nf.store.client import Store

BATCH = 500
MOST_DELETIONS = 5000
"""How many of the waiting deletions are read to find their PCFs."""
_SAMPLED = 4


class Tally(NamedTuple):
    """The size of a list, and what its first few sessions show."""

    size: int
    waited: float = 0
    """The seconds since the oldest of them ended, or 0 if they live."""
    via: frozenset[bytes] = frozenset()
    """The peers that their AF's requests came from."""
    calls: int = 0


async def tally(store: Store, between: Between) -> Tally:
    size, calls, first = await asyncio.gather(
        store.read("ZCARD", between.key),
        store.read("ZCARD", between.calls_key),
        store.read("ZRANGE", between.key, 0, _SAMPLED - 1),
    )
    routes = (await read_routes(store, first)).values()
    ends = [route.ending.since for route in routes if route.ending and not all(between)]
    waited = max(0, time() - min(ends)) if ends else 0
    return Tally(size, waited, frozenset(route.via for route in routes), min(calls, size))


async def waiting_deletions(store: Store) -> tuple[dict[bytes, Tally], bool]:
    """The deletions in the outbox by PCF, and whether those are all, or only the oldest."""
    since = AppSessions(store).outbox.keys[1]
    flat = await store.read("ZRANGE", since, 0, MOST_DELETIONS, "WITHSCORES")
    entries = await store.read("HMGET", APP_SESSIONS, *flat[::2]) if flat else []
    found: dict[bytes, Tally] = {}
    for entry, at in zip(entries, flat[1::2], strict=True):
        if entry:
            pcf = origin_of(entry.split(b" ")[1].decode()).encode()
            known = found.get(pcf) or Tally(0, max(0, time() - float(at) / 1000))
            found[pcf] = Tally(known.size + 1, known.waited)
    return found, len(entries) <= MOST_DELETIONS


async def any_ue_list_is_full(store: Store, ue_names: Iterable[str]) -> bool:
    """Whether one of these UEs may have more sessions than `routes_of` gives."""
    sizes = [store.read("LLEN", OF_UE + name_for(name.encode())) for name in ue_names]
    return any(size >= MOST_LISTED for size in await asyncio.gather(*sizes))
