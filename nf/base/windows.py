"""Letting only so many pieces of work at a time go to each peer."""

import asyncio
from collections import deque
from collections.abc import Hashable


class Windows:
    """Each peer has `size` places. Up to `most` others may wait for one, for `patience` seconds."""

    def __init__(self, size: int, most: int, patience: float) -> None:
        self.waiting = 0
        self._size, self._most, self._patience = size, most, patience
        self._taken: dict[Hashable, int] = {}
        self._queues: dict[Hashable, deque[asyncio.Future[bool]]] = {}

    def try_enter(self, peer: Hashable) -> bool:
        if has_room := (taken := self._taken.get(peer, 0)) < self._size:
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

    def leave(self, peer: Hashable) -> None:
        queue = self._queues.get(peer)
        while queue:
            if not (turn := queue.popleft()).done():
                turn.set_result(True)
                return
        if taken := self._taken.pop(peer) - 1:
            self._taken[peer] = taken
        else:
            self._queues.pop(peer, None)


def _give_up(queue: deque[asyncio.Future[bool]], turn: asyncio.Future[bool]) -> None:
    if not turn.done():
        queue.remove(turn)
        turn.set_result(False)
