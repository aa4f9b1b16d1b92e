"""A pipeline whose commands succeed only once enough replicas hold what they wrote and read."""

import asyncio
from collections.abc import Callable
from typing import Any

from nf.store.commands import Script, lua
from nf.store.errors import NotReplicatedError, OutageError, ReplyError, StoreError
from nf.store.servers.dial import Dialer, call
from nf.store.servers.pipeline import Batch, OnError, Pipeline, key_of
from nf.store.servers.url import Address
from nf.store.steps import Command

TOUCH = Script(lua(__file__, "touch"))
"""A write that changes nothing, after which WAIT covers all that the node has run."""

_SPARE_KEYS = 3


class ReplicatedPipeline(Pipeline):
    """A pipeline that ends each batch with `TOUCH`, a write that changes nothing, and with WAIT.

    A replica refuses that write, so the server's role needs no other check.

    WAIT blocks the connection for a round trip to the replicas. So only one such batch is sent at a
    time, and the next gathers commands meanwhile. A batch for each loop tick would queue up without
    end. Writes for which nobody waits join the next batch. If none comes within 5 milliseconds,
    they go out without WAIT, and do not hold up the next.
    """

    def __init__(
        self,
        address: Address,
        dialer: Dialer,
        on_error: OnError,
        replicas: int,
        spare_key: Callable[[Address], bytes],
    ) -> None:
        """`spare_key` gives a key on this server, to touch if the batch's key has moved away."""
        super().__init__(address, dialer, on_error)
        self._replicas = replicas
        self._spare_key = spare_key
        self._unconfirmed: list[Any] = []
        self._spares_tried = 0

    def close(self, reason: str, kind: type[StoreError] = OutageError) -> None:
        self._batches.append(self._take_batch())
        super().close(reason, kind)

    def _send_batch(self) -> None:
        if not self._batches or self._batches[-1].only_posts:
            self._unconfirmed, self._spares_tried = [], 0
            super()._send_batch()

    def _checks(self, batch: Batch) -> list[Command]:
        return [] if batch.only_posts else self._confirmation(key_of(batch.commands[-1]))

    def _confirmation(self, key: bytes) -> list[Command]:
        # Without ASKING, a node would redirect a key of a slot that it is importing.
        asking: list[Command] = [("ASKING",)] if self._in_cluster else []
        wait = ("WAIT", self._replicas, int(self._timeout * 600))
        return [*asking, TOUCH.spelled_out([key], ()), wait]

    def _answered(self, batch: Batch, answers: list[Any]) -> None:
        if batch.only_posts:
            self._settle(batch, answers)
            return
        touched, held = answers[-2:]
        answers = self._unconfirmed = self._unconfirmed or answers[: len(batch.commands)]
        redirected = isinstance(touched, ReplyError) and touched.is_redirection
        needed = not all(isinstance(answer, ReplyError) for answer in answers)
        if redirected and needed and self._transport and self._spares_tried < _SPARE_KEYS:
            self._spares_tried += 1
            self._batches.appendleft(batch)
            again = self._confirmation(self._spare_key(self.address))
            self._transmit(self._transport, batch, again)
            return
        if reason := self._why_unconfirmed(touched, held):
            answers = [
                a if isinstance(a, ReplyError) else NotReplicatedError(reason) for a in answers
            ]
        self._settle(batch, answers)
        self._loop.call_soon(self._send_held)

    def _send_held(self) -> None:
        """Sends what has gathered. Posts alone wait for other writes until their time is up."""
        if not self._post_timer or any(waiter for waiter, _ in self._waiters):
            self._flush()

    def _why_unconfirmed(self, touched: object, held: object) -> str:
        for reply in (touched, held):
            if isinstance(reply, ReplyError):
                return f"the replicas could not be waited for: {reply}"
        if not isinstance(held, int) or held < self._replicas:
            return f"fewer than {self._replicas} replicas confirmed the write"
        return ""


async def reaches_replicas(dialer: Dialer, primary: Address, replicas: int) -> bool:
    """Whether this many replicas confirm a write to the primary."""
    try:
        async with dialer.session(primary) as connection, asyncio.timeout(1.5):
            await call(connection, "EVAL", TOUCH.source, 1, "nf:live:spare")
            return int(await call(connection, "WAIT", replicas, 500)) >= replicas
    except StoreError:
        return False
