"""Procedures that run as plain generators, since a task and its futures cost more than a discovery.

Such a procedure yields what it waits for, and is sent the outcome:

- A `Trip` of Redis commands. The connection sends it their replies. This is the usual way.
- A future or a coroutine. This is the general way, for whatever is rare enough to afford a task.

A failure is raised where the procedure yielded.
"""

import asyncio
import functools
import logging
from collections.abc import Awaitable, Callable, Generator, Sequence
from types import GeneratorType
from typing import Any, TypeVar, cast

import msgspec

from nf.store.errors import StoreError

log = logging.getLogger(__name__)

T = TypeVar("T")

Argument = bytes | str | int | float
Command = tuple[Argument, ...]


class Trip(msgspec.Struct, gc=False):
    """Commands that go out together when a procedure yields this. It gets their replies together.

    `Store` makes trips. So does a Diameter connection, for a request.
    """

    enqueue: Callable[[Any, "Steps[None]"], None]
    commands: Sequence[Command] | bytes


Steps = Generator[Trip | Awaitable[Any], Any, T]
Work = Steps[T] | Awaitable[T]

_tasks: set[asyncio.Future[Any]] = set()


def advance(steps: Steps[None], outcome: Any = None, error: BaseException | None = None) -> None:
    """Starts a procedure, or takes it on to what it next waits for."""
    try:
        step = steps.throw(error) if error else steps.send(outcome)
    except StopIteration:
        return
    except Exception:
        # The caller has other procedures to advance.
        log.exception("a procedure failed")
        return
    try:
        if isinstance(step, Trip):
            step.enqueue(step.commands, steps)
        else:
            advance_after(step, steps)
    except Exception as failure:
        advance(steps, error=failure)


def advance_after(awaited: Awaitable[Any], steps: Steps[None]) -> None:
    """Advances a procedure with the outcome of `awaited`, once there is one."""
    if not isinstance(awaited, asyncio.Future):
        _tasks.add(awaited := asyncio.ensure_future(awaited))
        awaited.add_done_callback(_tasks.discard)
    if not awaited.done():
        awaited.add_done_callback(functools.partial(advance_after, steps=steps))
    elif awaited.cancelled():
        advance(steps, error=StoreError("the work was cancelled"))
    elif error := awaited.exception():
        advance(steps, error=error)
    else:
        advance(steps, awaited.result())


def steps_of(work: Work[T]) -> Steps[T]:
    """Gives steps or an awaitable as steps, so that a procedure can `yield from` either."""
    return work if isinstance(work, GeneratorType) else one_step(cast(Awaitable[T], work))


async def complete(work: Work[T]) -> T:
    """Awaits steps or an awaitable. Steps run to their end even if the caller is cancelled."""
    if not isinstance(work, GeneratorType):
        return await cast(Awaitable[T], work)
    ended: asyncio.Future[T] = asyncio.get_running_loop().create_future()

    def report() -> Steps[None]:
        try:
            result = yield from work
        except Exception as error:
            if not ended.done():
                ended.set_exception(error)
        else:
            if not ended.done():
                ended.set_result(result)

    advance(report())
    return await ended


def one_step(awaited: Trip | Awaitable[T]) -> Steps[T]:
    result: T = yield awaited
    return result
