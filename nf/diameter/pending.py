"""The requests of one connection that await their answers, and their failover."""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from time import monotonic

from nf.base.tasks import spawn
from nf.diameter import codes
from nf.diameter.load import Load
from nf.diameter.message import DiameterError, Message, UnansweredError, retransmitted
from nf.store.errors import StoreError
from nf.store.steps import Steps, advance

Resend = Callable[[bytes], Awaitable[Message]]
"""Sends a request to the same peer in some other way. Raises DiameterError if there is none."""

_tasks: set[asyncio.Task[None]] = set()


class Pending:
    """Each request's procedure gets the answer, or UnansweredError, exactly once."""

    def __init__(
        self, room: int, timeout: float, resend: Resend, take_late: Callable[[bytes, Message], None]
    ) -> None:
        """`take_late` gets a request and its answer, if that comes too late for the procedure."""
        self._take_late = take_late
        self._given_up: OrderedDict[bytes, bytes] = OrderedDict()
        self._most_given_up = 4 * room
        self.load = Load(room, timeout)
        self.requests: dict[bytes, tuple[Steps[None], bytes, float, int]] = {}
        """By hop-by-hop id and oldest first: the procedure, the request, when it was sent, and how
        many were waiting then."""
        self._timeout = timeout
        self._resend = resend
        self._resent: set[bytes] = set()
        self._why_ended = ""

    @property
    def oldest(self) -> float:
        """When the request that has waited longest was sent, by `time.monotonic`. There is one."""
        return next(iter(self.requests.values()))[2]

    def take(self, answer: Message, now: float, peer: bytes) -> bool:
        """Gives an answer to its procedure. Returns False if none waits for it."""
        if not (waiting := self.requests.pop(answer.data[12:16], None)):
            if request := self._given_up.pop(answer.hop_by_hop, None):
                self._take_late(request, answer)
            return False
        steps, data, sent, ahead = waiting
        self.load.note(ahead, now - sent)
        # The answer's application is not compared, since Kamailio's ASA has none.
        if answer.flaw or answer.data[5:8] != data[5:8]:
            advance(steps, error=UnansweredError(f"the answer of {peer.decode()} is malformed"))
        else:
            advance(steps, answer)
        return True

    def fail(self, hop: bytes, reason: str) -> None:
        if steps := self._give_up(hop):
            advance(steps, error=UnansweredError(reason))

    def expire(self, now: float, peer: bytes) -> None:
        late = []
        for hop, (_, _, sent, ahead) in self.requests.items():
            if sent + self._timeout > now:
                break
            late.append(hop)
            self.load.note(ahead, self._timeout)
        for hop in late:
            self.fail(hop, f"{peer.decode()} did not answer within {self._timeout:g} s")

    def fail_over(self, hop: bytes) -> None:
        """Sends a copy of a request in another way (RFC 6733 clause 5.5.4). The first answer wins.

        A request that is itself a copy is not copied again, so none can go round in circles.
        """
        _, data, sent, _ = self.requests[hop]
        if hop not in self._resent and not data[4] & codes.RETRANSMITTED:
            self._resent.add(hop)
            spawn(self._send_copy(hop, retransmitted(data), sent + self._timeout), _tasks)

    def fail_over_all(self) -> None:
        for hop in self.requests:
            self.fail_over(hop)

    def end(self, reason: str, *, fail_over: bool) -> None:
        """Fails each request for which no copy is answered, since the connection has ended."""
        self._why_ended = reason
        if fail_over:
            self.fail_over_all()
        for hop in [hop for hop in self.requests if hop not in self._resent]:
            self.fail(hop, reason)

    def _give_up(self, hop: bytes) -> Steps[None] | None:
        """Stops waiting for the answer on this connection, and gives the request's procedure."""
        if not (waiting := self.requests.pop(hop, None)):
            return None
        if len(self._given_up) >= self._most_given_up:
            self._given_up.popitem(last=False)
        self._given_up[hop] = waiting[1]
        return waiting[0]

    async def _send_copy(self, hop: bytes, data: bytes, deadline: float) -> None:
        try:
            with contextlib.suppress(DiameterError, StoreError, TimeoutError):
                async with asyncio.timeout(deadline - monotonic()):
                    answer = await self._resend(data)
                if steps := self._give_up(hop):
                    advance(steps, answer)
                else:
                    self._take_late(data, answer)
        finally:
            self._resent.discard(hop)
            if self._why_ended:
                self.fail(hop, self._why_ended)
