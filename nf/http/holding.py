"""Keeping a write unanswered while its primary is away, for as long as its peer will wait.

A write may go on after its peer has been refused. Its response is then passed to a `Late`.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from nf.sbi.message import Request, Response
from nf.sbi.routing import Handler
from nf.store.client import Store
from nf.store.errors import OutageError, StoreError
from nf.store.failover.held import HeldError
from nf.store.steps import Steps, start, steps_of

_FAILOVER_SECONDS = 30
"""An outage that has lasted longer is no failover, and nobody is kept waiting for its end."""
_LONGEST_MARGIN = 0.5

TimeLeft = Callable[[bytes, dict[bytes, bytes]], float | None]
"""The seconds for which a peer waits, by its `3gpp-Sbi-Max-Rsp-Time` and its other headers."""
Late = Callable[[Response], None]
"""Is given the response that a refused write would have had, once that write has ended."""


def _in_good_time(seconds: float) -> float:
    """When to answer a peer that waits so long. Unlike an error, a late answer fails a session."""
    return seconds - min(_LONGEST_MARGIN, seconds / 5)


class Holding:
    """Answers a request that is not a GET, and that the store has failed."""

    def __init__(self, store: Store, patience: float) -> None:
        """`patience` is for a peer that does not say how long it waits."""
        self.short_deadline = store.dialer.timeout + _LONGEST_MARGIN
        """A peer that waits no longer may be gone before a silent primary is noticed."""
        self._store = store
        self._patience = patience

    async def within(
        self, seconds: float, handler: Handler, request: Request, late: Late
    ) -> Response:
        """Handles a write, and raises StoreError if that takes too long. The write then goes on."""
        work = start(steps_of(handler(request)))
        await asyncio.wait([work], timeout=_in_good_time(seconds))
        if not work.done():
            _follow(work, late)
            raise StoreError("the store has not answered in the time that the peer allows")
        return work.result()

    async def answer(
        self,
        error: StoreError,
        handler: Handler,
        request: Request,
        started: float,
        left: TimeLeft,
        late: Late,
    ) -> Response:
        """Gives the response of the held write, or raises StoreError if that comes too late."""
        cause = error.cause if isinstance(error, HeldError) else error
        if not isinstance(cause, OutageError):
            raise error
        waits = left(request.headers.get(b"3gpp-sbi-max-rsp-time", b""), request.headers)
        deadline = started + (_in_good_time(waits) if waits is not None else self._patience)
        outage = self._store.outages.current.get(cause.node)
        deadline = min(deadline, (outage.since if outage else started) + _FAILOVER_SECONDS)
        if not isinstance(error, HeldError):
            error = self._hold(cause, handler, request, deadline - monotonic())
        await asyncio.wait([error.outcome], timeout=max(0, deadline - monotonic()))
        if not error.outcome.done() and error.meanwhile is None:
            _follow(error.outcome, late, error.to_answer)
            raise error
        result = error.outcome.result() if error.outcome.done() else error.meanwhile
        if isinstance(result, StoreError):
            raise result
        response: Response = error.to_answer(result)
        return response

    def _hold(
        self, cause: OutageError, handler: Handler, request: Request, seconds: float
    ) -> HeldError[Any]:
        """Holds a request that is not safe to repeat, but whose failed command has not been run.

        It is not begun after its peer has been refused.
        """

        def attempt() -> Steps[Response | StoreError]:
            try:
                return (yield from steps_of(handler(request)))
            except StoreError as error:
                if isinstance(error, OutageError) and error.unsent:
                    raise
                return error

        if not cause.unsent or seconds <= 0:
            raise cause
        line, size = b"" if request.method == b"POST" else request.path, len(request.body)
        held = self._store.held.add(
            attempt, cause, line=line, size=size, seconds=seconds, owed=False
        )
        return HeldError(cause, held)


def _follow(
    write: asyncio.Future[Any], late: Late, to_answer: Callable[[Any], Any] = lambda result: result
) -> None:
    """Waits for a write whose peer has been refused. It may yet be held, or fail."""

    def ended(_: object) -> None:
        if write.cancelled():
            return
        if isinstance(error := write.exception(), HeldError):
            _follow(error.outcome, late, error.to_answer)
        elif not error and isinstance(response := to_answer(write.result()), Response):
            late(response)

    write.add_done_callback(ended)
