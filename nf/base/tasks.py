"""Tasks, and other work that may outlive whoever started it."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def spawn(work: Coroutine[Any, Any, T], running: set[asyncio.Task[T]]) -> asyncio.Task[T]:
    """Starts a task, and keeps it in `running` until it ends.

    A failure of the task is not logged. Only those who await the task see it.
    """
    running.add(task := asyncio.create_task(work))
    task.add_done_callback(running.discard)
    task.add_done_callback(overlook_failure)
    return task


def overlook_failure(task: asyncio.Future[Any]) -> None:
    """A done callback, so that a failure for which nobody waits any more is not logged."""
    if not task.cancelled():
        task.exception()


class Gathering(Generic[T]):
    """Collects items, and hands them to `handle` together after this event-loop tick."""

    def __init__(self, handle: Callable[[list[T]], None]) -> None:
        self._handle = handle
        self.items: list[T] = []

    def add(self, item: T) -> None:
        if not self.items:
            asyncio.get_running_loop().call_soon(self._hand_over)
        self.items.append(item)

    def _hand_over(self) -> None:
        items, self.items = self.items, []
        self._handle(items)
