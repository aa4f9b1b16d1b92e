"""Noticing that a cluster's primary is cut off, before a replica can take its place.

The primary notices this by itself too, but up to half of `cluster-node-timeout` after its replica
is promoted. Meanwhile it answers reads from old data. It pings every other node at least once in
half of that timeout, so its unanswered pings show us sooner that it is cut off.

That needs TIME and CLUSTER NODES, and a `cluster-node-timeout` of at least 5 seconds.
"""

import asyncio
import functools
from collections.abc import Collection
from time import monotonic
from typing import Any

from nf.store.servers.hello import Ask
from nf.store.servers.url import Address

POLL_SECONDS = 0.5

_SILENT_MILLISECONDS = 1000
_KEPT_SECONDS = 60


def is_isolated(nodes: bytes, now: int) -> bool:
    """Whether most primaries have left a node's pings unanswered, and so could replace it.

    `nodes` is the node's reply to CLUSTER NODES, and `now` is its time in milliseconds.
    """
    lines = map(bytes.split, nodes.splitlines())
    pings = [int(line[4]) for line in lines if line[8:] and b"master" in line[2]]
    return 2 * sum(0 < sent < now - _SILENT_MILLISECONDS for sent in pings) > len(pings)


class Isolation:
    """Keeps the list of the cluster's primaries that are cut off from the others."""

    def __init__(self, ask: Ask) -> None:
        self.nodes: dict[Address, float] = {}
        """The primaries that are cut off, with when each last showed it."""
        self._ask = ask

    async def check(self, primaries: Collection[Address]) -> None:
        """Asks each primary about its pings, and updates `nodes`.

        This waits at most `POLL_SECONDS`. A later answer is still recorded when it comes.
        """
        # One that was replaced is kept for a while, since its own view of the slots still names it.
        for node, seen in list(self.nodes.items()):
            if node not in primaries and monotonic() - seen > _KEPT_SECONDS:
                del self.nodes[node]
        if asked := [self._check(node) for node in {*self.nodes, *primaries}]:
            await asyncio.wait(asked, timeout=POLL_SECONDS)

    def _check(self, node: Address) -> asyncio.Future[Any]:
        replies = asyncio.gather(self._ask(node, "TIME"), self._ask(node, "CLUSTER", "NODES"))
        replies.add_done_callback(functools.partial(self._record, node))
        return replies

    def _record(self, node: Address, replies: asyncio.Future[Any]) -> None:
        if replies.cancelled() or replies.exception():
            return
        (seconds, micro), nodes = replies.result()
        if is_isolated(nodes, int(seconds) * 1000 + int(micro) // 1000):
            self.nodes[node] = monotonic()
        else:
            self.nodes.pop(node, None)
