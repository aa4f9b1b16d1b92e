"""Getting a request to a peer, whichever process is connected to it."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Iterator
from math import inf
from time import monotonic

from nf.diameter import codes
from nf.diameter.connection import Connection
from nf.diameter.dialling import Dialler
from nf.diameter.load import ORDINARY
from nf.diameter.message import DiameterError, Message
from nf.diameter.peers import Peers
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.handover import Handover
from nf.rx.rules.priority import rank
from nf.store.errors import StoreError
from nf.store.steps import Steps, Trip, advance, complete, one_step

_DIAL_SECONDS = 1.0
_MOST_HOLDERS = 3
_HOLDER_SECONDS = 0.5
_EXIT_SECONDS = 1.0
_NO_HOLDER = "", -inf


class _Tally(dict[bytes, int]):
    """A number of requests for each peer that has any."""

    @contextlib.contextmanager
    def counting(self, peer: bytes) -> Iterator[None]:
        self[peer] = self.get(peer, 0) + 1
        try:
            yield
        finally:
            if left := self.pop(peer) - 1:
                self[peer] = left


class Sender:
    """Sends a request on our own connection, on a new one, or through another process."""

    def __init__(
        self, peers: Peers, dialler: Dialler, directory: Directory, handover: Handover
    ) -> None:
        self._peers = peers
        self._dialler = dialler
        self._directory = directory
        self._handover = handover
        self._room = peers.settings.max_in_flight // 2
        self._seeking = _Tally()
        """For each peer, the requests that go by another way than a connection that was ready."""
        self._wayless = _Tally()
        """How many of those still look for a way. No later request may overtake them."""
        self._states: dict[bytes, int] = {}
        self._holders: dict[bytes, tuple[str, float]] = {}
        """The worker through which each peer was last reached, and until when that is the way."""
        self._exiting: set[str] = set()

    def pass_over(self, worker: str) -> None:
        """Hands nothing to an exiting worker, for which Redis may still be emptying its inbox."""
        self._exiting.add(worker)
        asyncio.get_running_loop().call_later(_EXIT_SECONDS, self._exiting.discard, worker)

    def is_connected(self, peer: bytes) -> bool:
        """Whether this process is connected to the peer."""
        return peer in self._peers.open

    def is_known(self, peer: bytes) -> bool:
        """Whether the settings list the peer, or this process is connected to it."""
        return peer in self._dialler.listed or self.is_connected(peer)

    async def has_holder(self, peer: bytes) -> bool:
        """Whether another process is connected to the peer."""
        return bool(await self._directory.holders(peer))

    async def is_answering(self, peer: bytes) -> bool:
        """Whether any process has a connection to the peer that is not suspect."""
        return bool(self._peers.healthy(peer)) or await self._directory.is_held(peer)

    def state_of(self, peer: bytes) -> int:
        """The Origin-State-Id that a peer's next answer is likely to come with."""
        connection = self._peers.open.get(peer)
        return connection.link.state if connection else self._states.get(peer, 0)

    @property
    def waiting(self) -> int:
        """How many requests wait for a peer, or for a way to one."""
        return sum(self._seeking.values()) + sum(each.waiting for each in self._peers.connections)

    def request(self, peer: bytes, data: bytes, *, resolve: bool = False) -> Trip:
        """A `Trip` that sends a request. It gives the peer's answer or raises DiameterError.

        With `resolve`, a peer that the settings do not list may be dialled by its name.
        """
        if connection := self._peers.open.get(peer):
            return connection.request(data)
        return Trip(functools.partial(self._start_elsewhere, peer, resolve), data)

    async def ask(self, peer: bytes, data: bytes, *, resolve: bool = False) -> Message:
        """Sends a request and returns its answer, as `request` does, but in a coroutine."""
        return await complete(one_step(self.request(peer, data, resolve=resolve)))

    async def send_to_af(self, peer: bytes, data: bytes, link: int) -> Message:
        """Like `ask`, but prefers the connection that a session's first AAR came over."""
        if connection := self._peers.by_link(peer, link):
            return await connection.ask(data)
        worker = None
        with contextlib.suppress(StoreError):
            worker = await self._directory.holder_of(peer, link) if link else None
        if worker and (answer := await self._hand_over(worker, peer, data, link)):
            return answer
        return await self.ask(peer, data)

    async def resend(self, failing: Connection, data: bytes) -> Message:
        """Sends a request over any other working connection to a connection's peer."""
        return await complete(self._send_elsewhere(failing.peer, data, failing.dialled, failing))

    def _start_elsewhere(self, peer: bytes, resolve: bool, data: bytes, steps: Steps[None]) -> None:
        def send() -> Steps[None]:
            try:
                answer = yield from self._send_elsewhere(peer, data, resolve, None)
            except Exception as error:
                advance(steps, error=error)
            else:
                advance(steps, answer)

        advance(send())

    def _send_elsewhere(
        self, peer: bytes, data: bytes, resolve: bool, failing: Connection | None
    ) -> Steps[Message]:
        if peer == self._peers.node.host:
            raise DiameterError(codes.UNABLE_TO_DELIVER, f"{peer.decode()} is our own identity")
        needed = self._seeking.get(peer, 0) // self._room + 1
        if needed > ORDINARY and rank(Message(data)) < needed:
            raise DiameterError(codes.TOO_BUSY, f"too many requests wait for {peer.decode()}")
        with self._seeking.counting(peer):
            holder, until = self._holders.get(peer, _NO_HOLDER)
            tried, outcome = set(self._exiting), None
            is_the_way = monotonic() < until and holder not in tried
            if is_the_way and not failing and peer not in self._wayless:
                tried.add(holder)
                outcome = yield self._handover.request(holder, peer, data)
            if not outcome:
                self._holders.pop(peer, None)
                with contextlib.ExitStack() as wayless:
                    wayless.enter_context(self._wayless.counting(peer))
                    outcome = yield self._seek(peer, data, resolve, failing, tried, wayless.close)
            answer: Message = outcome
        if len(self._states) >= self._peers.settings.max_peers:
            self._states.clear()
            self._holders.clear()
        self._states[peer] = answer.link.state
        return answer

    async def _seek(
        self,
        peer: bytes,
        data: bytes,
        resolve: bool,
        failing: Connection | None,
        tried: set[str],
        on_way: Callable[[], None],
    ) -> Message:
        """Looks for a way to a peer, and calls `on_way` as it takes one. It skips those `tried`."""
        dial = peer in self._dialler.listed
        if resolve and not dial:
            # A peer that has dialled us may well have no address to be dialled at.
            dial = all(held.dialled for _, held in await self._directory.holders(peer))
        if dial and not self._peers.healthy(peer):
            await self._dialler.reach(peer, _DIAL_SECONDS)
        # Many peers take only one connection from an identity, and our processes share one.
        for turn in range(3):
            if connection := self._peers.healthy(peer):
                on_way()
                return await self._ask(connection, data, failing)
            holders = await self._directory.holders(peer, fresh=turn > 0)
            usable = dict.fromkeys(w for w, held in holders if not (failing and held.suspect))
            for worker in [worker for worker in usable if worker not in tried][:_MOST_HOLDERS]:
                tried.add(worker)
                chosen_at = monotonic()
                on_way()
                if answer := await self._hand_over(worker, peer, data):
                    self._holders[peer] = worker, chosen_at + _HOLDER_SECONDS
                    return answer
            # The last turn finds a process that the peer has only just moved to.
            if turn == 1 and dial:
                await self._dialler.insist(peer, _DIAL_SECONDS)
        reason = f"cannot reach {peer.decode()}: {self._dialler.why_not(peer)}"
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)

    async def _hand_over(
        self, worker: str, peer: bytes, data: bytes, link: int = 0
    ) -> Message | None:
        return await complete(one_step(self._handover.request(worker, peer, data, link)))

    async def _ask(
        self, connection: Connection, data: bytes, failing: Connection | None
    ) -> Message:
        if connection is failing:
            raise DiameterError(codes.UNABLE_TO_DELIVER, "the request's own connection works again")
        return await connection.ask(data)
