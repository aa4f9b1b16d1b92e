"""Letting a burst of requests in little by little, with the peers taking turns."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 0.25
"""How long requests may keep their places while others wait for one."""


class _Queue(deque[tuple[T, int]]):
    """One peer's waiting requests, each with its weight."""

    weight = 0


class Lane(Generic[T]):
    """Has `places` for requests that are being worked on, and a queue for each peer.

    A request may begin at once while `taken < free_below`. Any other is given to `add`, and later
    to `start`, with at most `burst` in one event-loop tick so that other work goes on in between.

    A request that merely waits, as for a failover or a hung peer, must not keep the others out. So
    a lane that stays full begins a new round, in which all places are free, if `may_grow` agrees.

    A call would cost each request too much, so it keeps the count itself. It adds one to `taken`
    when it begins. When it ends in the same `round`, it subtracts one, and calls `wake` if any
    request is `waiting`.
    """

    def __init__(
        self,
        places: int,
        burst: int,
        start: Callable[[list[T]], None],
        may_grow: Callable[[], bool],
    ) -> None:
        self.taken = self.round = self.waiting = 0
        self.weight = 0
        """The weight of all waiting requests."""
        self.free_below = self._burst = min(burst, places)
        self._places, self._start, self._may_grow = places, start, may_grow
        self._queues: dict[object, _Queue[T]] = {}
        """In the order of the peers' next turns."""
        self._is_awake = False
        self._next_round: asyncio.TimerHandle | None = None

    @property
    def free_places(self) -> int:
        return max(0, self._places - self.taken)

    def weight_of(self, peer: object) -> int:
        queue = self._queues.get(peer)
        return queue.weight if queue else 0

    def add(self, peer: object, weight: int, request: T) -> None:
        """Queues a request behind the peer's others. `weight` stands for its memory."""
        if not (queue := self._queues.get(peer)):
            queue = self._queues[peer] = _Queue()
            self.free_below = 0
            self.wake()
        queue.append((request, weight))
        queue.weight += weight
        self.weight += weight
        self.waiting += 1

    def wake(self) -> None:
        if not self._is_awake:
            self._is_awake = True
            asyncio.get_running_loop().call_soon(self._let_in)

    def _let_in(self) -> None:
        self._is_awake = False
        self._start(self._take(min(self._burst, self.free_places)))
        if not self.waiting:
            self.free_below = self._burst
            if self._next_round:
                self._next_round.cancel()
                self._next_round = None
        elif self.taken < self._places:
            self.wake()
        elif not self._next_round:
            loop = asyncio.get_running_loop()
            self._next_round = loop.call_later(PATIENCE_SECONDS, self._begin_round)

    def _take(self, most: int) -> list[T]:
        queues, requests = self._queues, list[T]()
        while queues and (left := most - len(requests)) > 0:
            share = max(1, left // len(queues))
            queue = queues.pop(peer := next(iter(queues)))
            for _ in range(min(share, len(queue))):
                request, weight = queue.popleft()
                requests.append(request)
                queue.weight -= weight
                self.weight -= weight
            if queue:
                queues[peer] = queue
        self.waiting -= len(requests)
        return requests

    def _begin_round(self) -> None:
        self._next_round = None
        if self._may_grow():
            self.taken = 0
            self.round += 1
        self.wake()
