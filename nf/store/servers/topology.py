"""Which node serves which key: a single server, the primary Sentinel names, or a cluster."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS

from nf.store.errors import StoreError
from nf.store.servers.dial import Dialer
from nf.store.servers.url import Address, StoreUrl

Ask = Callable[..., Awaitable[Any]]


class Topology:
    def __init__(self, url: StoreUrl, dialer: Dialer, ask: Ask) -> None:
        self.kind = url.topology
        self.primaries: list[Address] = []
        self.slots: list[Address | None] = []
        """The owner of each slot; empty outside a cluster."""
        self._seeds = url.addresses
        self._dialer = dialer
        self._ask = ask
        self._nodes: list[Address] = []

    async def discover(self) -> None:
        if self.kind == "sentinel":
            self.primaries = [await self._dialer.ask_sentinels()]
            return
        if self.kind == "single":
            if b"cluster_enabled:1" not in await self._ask(self._seeds[0], "INFO", "cluster"):
                self.primaries = [self._seeds[0]]
                return
            self.kind = "cluster"
        await self._discover_cluster()

    async def _discover_cluster(self) -> None:
        """Asks one node after another without waiting out a dead one; the first answer wins."""
        candidates = list(dict.fromkeys([*self._nodes, *self._seeds]))
        asking: dict[asyncio.Future[Any], Address] = {}
        error: BaseException | None = None
        try:
            while candidates or asking:
                if candidates:
                    node = candidates.pop(0)
                    asking[asyncio.ensure_future(self._ask(node, "CLUSTER", "SLOTS"))] = node
                done, _ = await asyncio.wait(asking, timeout=0.2, return_when="FIRST_COMPLETED")
                for answer in done:
                    node = asking.pop(answer)
                    error = answer.exception()
                    if not error and answer.result():
                        self._adopt(node, answer.result())
                        return
        finally:
            for answer in asking:
                answer.cancel()
        raise StoreError(f"no cluster node gave its slots: {error or 'none is assigned'}")

    def _adopt(self, source: Address, ranges: list[Any]) -> None:
        slots: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        nodes: dict[Address, None] = {}
        primaries: dict[Address, None] = {}
        for first, last, *members in ranges:
            # A node that does not know its own address leaves the host empty.
            addresses = [((host or b"").decode() or source[0], port) for host, port, *_ in members]
            slots[first : last + 1] = [addresses[0]] * (last - first + 1)
            primaries[addresses[0]] = None
            nodes.update(dict.fromkeys(addresses))
        # The node just asked goes last, so that one with a stale view is not believed for long.
        known = dict.fromkeys([*self._nodes, *nodes])
        self._nodes = sorted((node for node in known if node in nodes), key=source.__eq__)
        self.slots, self.primaries = slots, sorted(primaries)
