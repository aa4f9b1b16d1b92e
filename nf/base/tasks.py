"""Tasks, and other work that may outlive whoever started it."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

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


def gathering(handle: Callable[[list[T]], None]) -> Callable[[T], None]:
    """A function that collects items, which `handle` gets together after this event-loop tick."""
    items: list[T] = []

    def hand_over() -> None:
        nonlocal items
        gathered, items = items, []
        handle(gathered)

    def add(item: T) -> None:
        if not items:
            asyncio.get_running_loop().call_soon(hand_over)
        items.append(item)

    return add
