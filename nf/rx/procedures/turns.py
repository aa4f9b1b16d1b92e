"""Keeping the requests of each session in the order in which this worker got them."""

import asyncio

from nf.diameter import codes
from nf.diameter.message import DiameterError

_MOST_WAITING = 16


class Turns:
    def __init__(self) -> None:
        self._waiting: dict[bytes, list[asyncio.Future[None]]] = {}

    def take(self, name: bytes) -> asyncio.Future[None] | None:
        """What to wait for, if another request has the turn."""
        if (queue := self._waiting.get(name)) is None:
            self._waiting[name] = []
            return None
        if len(queue) >= _MOST_WAITING:
            raise DiameterError(codes.TOO_BUSY, "too many requests of this session are waiting")
        queue.append(asyncio.get_running_loop().create_future())
        return queue[-1]

    def pass_on(self, name: bytes) -> None:
        if queue := self._waiting[name]:
            queue.pop(0).set_result(None)
        else:
            del self._waiting[name]
