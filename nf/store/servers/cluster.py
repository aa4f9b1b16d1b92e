"""Which node of a cluster serves which slot."""

import asyncio
from collections.abc import Sequence
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS

from nf.base.tasks import overlook_failure
from nf.store.errors import ReplyError, StoreError
from nf.store.servers.hello import Ask
from nf.store.servers.url import Address

Slots = list[Address | None]

_PATIENCE_SECONDS = 0.2


class SlotFinder:
    """Learns the owner of each slot from a cluster's nodes, and remembers which nodes to ask."""

    def __init__(self, seeds: Sequence[Address], ask: Ask) -> None:
        self._seeds = seeds
        self._ask = ask
        self._nodes: list[Address] = []
        self.replicas: dict[Address, list[Address]] = {}
        """Those of each primary."""

    async def find(self) -> Slots:
        """Asks the nodes in turn for the owner of each slot, moving on if one is slow to answer.

        A node that is cut off from the rest still names itself as the owner of its slots, but
        reports that the cluster's state is not ok. Such an answer is used only if no node gives a
        better one.
        """
        candidates = list(dict.fromkeys([*self._nodes, *self._seeds]))
        asking: dict[asyncio.Task[tuple[bool, list[Any]]], Address] = {}
        error: BaseException | None = None
        fallback: tuple[Address, list[Any]] | None = None
        try:
            while candidates or asking:
                if candidates:
                    node = candidates.pop(0)
                    asking[asyncio.create_task(self._view(node))] = node
                done, _ = await asyncio.wait(
                    asking, timeout=_PATIENCE_SECONDS, return_when="FIRST_COMPLETED"
                )
                if fallback and not (done or candidates):
                    break
                for answer in done:
                    node = asking.pop(answer)
                    if error := answer.exception():
                        continue
                    in_touch, ranges = answer.result()
                    if ranges and in_touch:
                        return self._adopt(node, ranges)
                    fallback = fallback or ((node, ranges) if ranges else None)
        finally:
            for answer in asking:
                answer.cancel()
                answer.add_done_callback(overlook_failure)
        if fallback:
            return self._adopt(*fallback)
        raise StoreError(f"no cluster node gave its slots: {error or 'none is assigned'}")

    async def _view(self, node: Address) -> tuple[bool, list[Any]]:
        """Whether the node finds the cluster's state to be ok, and its ranges of slots."""
        ranges = await self._ask(node, "CLUSTER", "SLOTS")
        try:
            return b"cluster_state:ok" in await self._ask(node, "CLUSTER", "INFO"), ranges
        except ReplyError:  # The ACL does not allow it.
            return True, ranges

    def _adopt(self, source: Address, ranges: list[Any]) -> Slots:
        slots: Slots = [None] * REDIS_CLUSTER_HASH_SLOTS
        nodes: dict[Address, None] = {}
        before, self.replicas = self.replicas, {}
        for first, last, *members in ranges:
            # A node that does not know its own address leaves the host empty.
            addresses = [((host or b"").decode() or source[0], port) for host, port, *_ in members]
            slots[first : last + 1] = [addresses[0]] * (last - first + 1)
            # A node leaves out the replicas of whose progress it has not yet heard.
            self.replicas[addresses[0]] = sorted(addresses[1:]) or before.get(addresses[0], [])
            nodes.update(dict.fromkeys(addresses))
        # The node just asked goes last, so that one with a stale view is not relied on for long.
        known = dict.fromkeys([*self._nodes, *nodes])
        self._nodes = sorted((node for node in known if node in nodes), key=source.__eq__)
        return slots
