"""Bringing the lists of sessions into line with the routes, which are the truth.

A list falls out of line if a process stops between two writes, if a failover loses a write that
nobody waited for, or while replicas of an older release share the store.
"""

import asyncio
from time import monotonic

from nf.base.clock import time
from nf.rx.model import Route
from nf.rx.procedures.lifecycle.book import SessionBook
from nf.rx.procedures.n5.sessions import TranslatedSessions
from nf.rx.rules import lifecycle
from nf.rx.store.lists import Between
from nf.rx.store.peers import PeerRecords
from nf.rx.store.routes import all_routes, read_routes
from nf.store.client import Store

_LEAST_PAUSE = 20
# The pause is at least so many times as long as the sweep, however large the store is.
_IDLE_FACTOR = 100


class Sweep:
    def __init__(
        self, store: Store, book: SessionBook, records: PeerRecords, translated: TranslatedSessions
    ) -> None:
        self._store = store
        self._book = book
        self._records = records
        self._translated = translated

    async def run_and_pause(self) -> None:
        began = monotonic()
        await self.run()
        await asyncio.sleep(max(_LEAST_PAUSE, _IDLE_FACTOR * (monotonic() - began)))

    async def run(self) -> None:
        lists = self._book.lists
        async for routes in all_routes(self._store):
            await asyncio.gather(*(self._list(*each) for each in routes.items()))
        for between in filter(all, await lists.all()):
            async for names in lists.names(between):
                stale = await self._surely_stale(between, list(names))
                await asyncio.gather(*(lists.remove(between, name) for name in stale))
            async for names in lists.calls(between):
                stale = await self._surely_stale(between, list(names), calls=True)
                await asyncio.gather(*(lists.remove_call(between, name) for name in stale))
        await lists.forget_empty()
        await self._records.forget_all_but({peer for each in await lists.all() for peer in each})
        await self._translated.forget_stale_proofs()

    async def _list(self, name: bytes, route: Route) -> None:
        book, between = self._book, Between(route.af_name, route.pcf_name)
        if route.ending:
            await book.list_owed(name, route, keep=True)
        elif route.is_live and book.follows(route) and not await book.lists.has(between, name):
            # For a session of an older release, the first look works out the time that is left.
            due = time() + (lifecycle.life_of(route, book.lifetime) if route.af else 0)
            await self._translated.prove(name, route)
            await book.lists.add(between, name, due, keep=True)
        if route.is_call and route.is_live and book.follows(route):
            await book.lists.add_call(between, name)

    async def _surely_stale(
        self, between: Between, names: list[bytes], *, calls: bool = False
    ) -> list[bytes]:
        """A session is listed just before its route is stored, so this looks twice."""
        if stale := await self._stale(between, names, calls):
            await asyncio.sleep(0.05)
            stale = await self._stale(between, stale, calls)
        return stale

    async def _stale(self, between: Between, names: list[bytes], calls: bool) -> list[bytes]:
        routes = await read_routes(self._store, names)
        own = {n for n, r in routes.items() if r.is_live and between == (r.af_name, r.pcf_name)}
        return [name for name in names if name not in own or (calls and not routes[name].is_call)]
