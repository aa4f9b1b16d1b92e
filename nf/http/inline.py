"""Running a handler without a task, which would cost a fifth of a discovery."""

import asyncio
import contextvars
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_CONTEXT = contextvars.Context()


class Inline(Generic[T]):
    """Runs a coroutine at once, and on from each future that it awaits, then reports its result.

    There being no current task, the coroutine cannot be cancelled and must not use
    `asyncio.timeout` or a TaskGroup. It must catch its own exceptions.
    """

    __slots__ = ("_done", "_key", "_send")

    def __init__(
        self, work: Coroutine[Any, Any, T], done: Callable[[int, T], None], key: int
    ) -> None:
        self._send = work.send
        self._done = done
        self._key = key

    def step(self, _: object = None) -> None:
        try:
            awaited = self._send(None)
        except StopIteration as end:
            self._done(self._key, end.value)
            return
        if awaited is None:
            asyncio.get_running_loop().call_soon(self.step)
        else:
            # The handshake by which a task takes over a future that is awaited.
            awaited._asyncio_future_blocking = False
            awaited.add_done_callback(self.step, context=_CONTEXT)
