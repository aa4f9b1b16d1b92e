"""Following every Sentinel by polling and by its events, as Redis's client specification asks."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn

from redis.asyncio.connection import AbstractConnection

from nf.store.commands import pairs
from nf.store.errors import StoreError
from nf.store.servers.dial import Dialer, call, subscribe
from nf.store.servers.epochs import View, address_in, agree, view_of
from nf.store.servers.url import Address, StoreUrl, format_address

_POLL_SECONDS = 1.0
_RETRY_SECONDS = 0.5
_FIRST_ROUND_SECONDS = 0.5
_ANSWER_SECONDS = 1.5
_MAX_SENTINELS = 16
# The first two come before a replica is promoted, and so let us stop in time.
_EVENTS = ("+odown", "+try-failover", "-odown", "+promoted-slave", "+switch-master")


class Sentinels:
    """Follows each Sentinel separately, so that a silent one never delays what another says.

    It calls `on_change` whenever their combined view of the primary changes.
    """

    def __init__(self, url: StoreUrl, dialer: Dialer, on_change: Callable[[View], None]) -> None:
        self._url = url
        self._dialer = dialer
        self._on_change = on_change
        self._agreed: View | None = None
        self._tasks: dict[Address, list[asyncio.Task[NoReturn]]] = {}
        self._reports: dict[Address, View | StoreError] = {}
        self._peers: dict[Address, list[Address]] = {}
        self._servers: dict[Address, list[Address]] = {}
        self._reported = asyncio.Event()

    @property
    def servers(self) -> set[Address]:
        """Every primary and replica that some Sentinel has named."""
        return {server for named in self._servers.values() for server in named}

    @property
    def informed(self) -> list[Address]:
        """The Sentinels that name the agreed primary and hear at least half of all Sentinels."""
        primary = self._agreed and self._agreed.primary
        views = {a: report for a, report in self._reports.items() if isinstance(report, View)}
        return [a for a, view in views.items() if view.majority and view.primary == primary]

    async def start(self) -> None:
        """Gives each Sentinel time to answer. Raises StoreError if none names a primary."""
        self._follow_all()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_ROUND_SECONDS):
                await self._until(lambda: self._tasks.keys() <= self._reports.keys())
        await self._until(lambda: self._agreed or self._tasks.keys() <= self._reports.keys())
        if not self._agreed:
            reason = self._reports[self._url.addresses[0]]
            raise StoreError(f"no Sentinel names a primary for {self._url.service}: {reason}")

    async def close(self) -> None:
        tasks = [task for pair in self._tasks.values() for task in pair]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self._reported.clear()
            await self._reported.wait()

    def _follow_all(self) -> None:
        """Follows the Sentinels of the URL and the others that they know, and drops the rest."""
        named = (peer for peers in self._peers.values() for peer in peers)
        wanted = list(dict.fromkeys([*self._url.addresses, *named]))
        wanted = wanted[: max(_MAX_SENTINELS, len(self._url.addresses))]
        for address in self._tasks.keys() - wanted:
            self._reports.pop(address, None)
            self._peers.pop(address, None)
            self._servers.pop(address, None)
            for task in self._tasks.pop(address):
                task.cancel()
        for address in wanted:
            if address not in self._tasks:
                news = asyncio.Event()
                work = self._poll(address, news), self._listen(address, news)
                self._tasks[address] = list(map(asyncio.create_task, work))

    def _report(self, address: Address, report: View | StoreError) -> None:
        self._reports[address] = report
        self._follow_all()
        views = [each for each in self._reports.values() if isinstance(each, View)]
        if (agreed := agree(views, self._agreed)) and agreed != self._agreed:
            self._agreed = agreed
            self._on_change(agreed)
        self._reported.set()

    async def _poll(self, address: Address, news: asyncio.Event) -> NoReturn:
        while True:
            try:
                async with self._dialer.session(address, sentinel=True) as connection:
                    while True:
                        news.clear()
                        async with asyncio.timeout(_ANSWER_SECONDS):
                            view = await self._ask(address, connection)
                        self._report(address, view)
                        with contextlib.suppress(TimeoutError):
                            async with asyncio.timeout(_POLL_SECONDS):
                                await news.wait()
            except StoreError as error:
                self._report(address, error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _ask(self, address: Address, connection: AbstractConnection) -> View:
        def ask(question: str) -> Awaitable[Any]:
            return call(connection, "SENTINEL", question, self._url.service)

        # In this order, an epoch is never paired with an address that is older than it.
        primary, named = pairs(await ask("MASTER")), await ask("GET-MASTER-ADDR-BY-NAME")
        if not named:
            raise StoreError(f"Sentinel at {format_address(address)} has forgotten the primary")
        sentinels = list(map(pairs, await ask("SENTINELS")))
        replicas = list(map(pairs, await ask("REPLICAS")))
        self._peers[address] = list(map(address_in, sentinels))
        self._servers[address] = list(map(address_in, (primary, *replicas)))
        return view_of((named[0].decode(), int(named[1])), primary, sentinels, replicas)

    async def _listen(self, address: Address, news: asyncio.Event) -> NoReturn:
        while True:
            with contextlib.suppress(StoreError):
                async with self._dialer.session(address, sentinel=True) as connection:
                    await subscribe(connection, _EVENTS, lambda _: news.set())
            await asyncio.sleep(_POLL_SECONDS)
