"""Procedures: request handlers and their parts, written as plain generators instead of coroutines.

They exist because an asyncio task and its futures cost more than all the work of a BSF discovery.
A procedure has the type `Steps`. It yields what it waits for, and is sent the outcome:

- A `Trip` of Redis commands. The connection sends it their replies. This is the usual way.
- A future or a coroutine. This is the general way, for whatever is rare enough to afford a task.
- A `meeting_point`, where it waits only for the procedures that were started together with it.

A failure is raised where the procedure yielded. On a cluster, the parts of a trip go to their nodes
at the same time. A command that Redis redirects is sent again, unseen by the procedure.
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
"""A command's name and arguments, or else a filled `nf.store.commands.form` and its key."""


class Trip(msgspec.Struct, gc=False):
    """Commands that a procedure yields to have them sent together. It gets all their replies.

    `Store.reads` and `Store.writes` make trips. So does a Diameter connection, for one request.
    """

    enqueue: Callable[[Any, "Steps[None]"], None]
    commands: Sequence[Command] | Command | bytes


Steps = Generator[Trip | Awaitable[Any], Any, T]
Work = Steps[T] | Awaitable[T]

_tasks: set[asyncio.Future[Any]] = set()
_meetings: list[dict[bytes, list[Steps[None]]]] = []
"""For each `start_together` that is running, the procedures that wait at each meeting point."""


def meeting_point(name: bytes) -> Trip:
    """A place before a long stretch of code, which procedures then run one straight after another.

    That is faster than mixing it with other work, because the stretch stays in the processor's
    caches. Procedures that do not stop there go first.
    """
    return Trip(_meet, name)


def _meet(name: bytes, steps: Steps[None]) -> None:
    if _meetings:
        _meetings[-1].setdefault(name, []).append(steps)
    else:
        advance(steps)


def start_together(procedures: list[Steps[None]]) -> None:
    """Runs procedures until each ends, or waits for something other than a `meeting_point`."""
    _meetings.append({})
    try:
        for steps in procedures:
            advance(steps)
    finally:
        points = _meetings.pop()
    for waiting in points.values():
        start_together(waiting)


def advance(steps: Steps[None], outcome: Any = None, error: BaseException | None = None) -> None:
    """Starts or resumes a procedure, and runs it until it next waits or ends."""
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


def advance_after_all(
    parts: Sequence[tuple[Trip, Sequence[int]]], size: int, steps: Steps[None]
) -> None:
    """Makes several trips at once, and advances a procedure with their `size` replies in one list.

    Each trip comes with the places of its replies in that list. If any trip fails, the procedure
    gets the first failure once all have ended.
    """
    replies: list[Any] = [None] * size
    failures: list[Exception] = []
    unfinished = len(parts)

    def collect(trip: Trip, places: Sequence[int]) -> Steps[None]:
        nonlocal unfinished
        try:
            for place, reply in zip(places, (yield trip), strict=True):
                replies[place] = reply
        except Exception as error:
            failures.append(error)
        unfinished -= 1
        if not unfinished:
            advance(steps, replies, failures[0] if failures else None)

    for trip, places in parts:
        advance(collect(trip, places))


async def all_replies(replies: Sequence[Awaitable[Any]]) -> list[Any]:
    """The replies to several commands. A failure is raised only once none is under way."""
    outcomes = await asyncio.gather(*replies, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return outcomes


def steps_of(work: Work[T]) -> Steps[T]:
    """Wraps an awaitable as a procedure, so that `yield from` works on either kind of work."""
    return work if isinstance(work, GeneratorType) else one_step(cast(Awaitable[T], work))


async def complete(work: Work[T]) -> T:
    """Awaits a procedure or an awaitable. A procedure runs on even if the caller is cancelled."""
    if not isinstance(work, GeneratorType):
        return await cast(Awaitable[T], work)
    ended: asyncio.Future[T] = start(work)
    return await ended


def start(work: Steps[T]) -> asyncio.Future[T]:
    """Starts a procedure beside the caller, who need not look at its outcome."""
    ended: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    advance(_report(work, ended))
    return ended


def _report(work: Steps[T], ended: asyncio.Future[T]) -> Steps[None]:
    try:
        result = yield from work
    except Exception as error:
        if not ended.done():
            ended.set_exception(error)
            ended.exception()
    else:
        if not ended.done():
            ended.set_result(result)


def one_step(awaited: Trip | Awaitable[T]) -> Steps[T]:
    result: T = yield awaited
    return result
