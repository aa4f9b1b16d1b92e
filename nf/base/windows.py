"""Letting only so many pieces of work at a time go to each peer."""

import asyncio
from collections import deque
from collections.abc import Hashable
from time import monotonic

_SLOW_SECONDS = 0.05
_WIDER = 4


class Windows:
    """The places for the work that is under way at each peer.

    A slow peer has `size` places, and any other four times as many. Up to `most` further pieces of
    work may wait for a place at one peer, each for `patience` seconds.
    """

    def __init__(self, size: int, most: int, patience: float) -> None:
        self.waiting = 0
        self._size, self._most, self._patience = size, most, patience
        self._taken: dict[Hashable, int] = {}
        self._slow: set[Hashable] = set()
        self._queues: dict[Hashable, deque[asyncio.Future[bool]]] = {}

    def try_enter(self, peer: Hashable) -> bool:
        size = self._size if peer in self._slow else _WIDER * self._size
        if has_room := (taken := self._taken.get(peer, 0)) < size:
            self._taken[peer] = taken + 1
        return has_room

    async def enter(self, peer: Hashable) -> bool:
        """Takes a place, in turn. Returns False if none came free in time."""
        if self.try_enter(peer):
            return True
        if len(queue := self._queues.setdefault(peer, deque())) >= self._most:
            return False
        loop = asyncio.get_running_loop()
        turn: asyncio.Future[bool] = loop.create_future()
        queue.append(turn)
        timer = loop.call_later(self._patience, _give_up, queue, turn)
        self.waiting += 1
        try:
            return await turn
        finally:
            self.waiting -= 1
            timer.cancel()

    def leave(self, peer: Hashable, began: float) -> None:
        """Gives up a place that was used from `began`, by `time.monotonic`."""
        if monotonic() - began > _SLOW_SECONDS:
            self._slow.add(peer)
        else:
            self._slow.discard(peer)
        self._taken[peer] -= 1
        queue = self._queues.get(peer)
        while queue and (queue[0].done() or self.try_enter(peer)):
            if not (turn := queue.popleft()).done():
                turn.set_result(True)
        if not self._taken[peer]:
            del self._taken[peer]
            self._queues.pop(peer, None)
            self._slow.discard(peer)


def _give_up(queue: deque[asyncio.Future[bool]], turn: asyncio.Future[bool]) -> None:
    if not turn.done():
        queue.remove(turn)
        turn.set_result(False)
