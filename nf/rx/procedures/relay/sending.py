"""Getting a request to a peer, whichever process is connected to it."""

from collections.abc import Awaitable

from nf.diameter import codes
from nf.diameter.dialling import Dialler
from nf.diameter.message import DiameterError, Message
from nf.diameter.peers import Peers
from nf.rx.procedures.relay.directory import Directory
from nf.rx.procedures.relay.handover import Handover
from nf.store.steps import Trip

_DIAL_SECONDS = 1.0
_MOST_HOLDERS = 3


class Sender:
    """Sends a request on our own connection, on a new one, or through another process."""

    def __init__(
        self, peers: Peers, dialler: Dialler, directory: Directory, handover: Handover
    ) -> None:
        self._peers = peers
        self._dialler = dialler
        self._directory = directory
        self._handover = handover

    def is_connected(self, peer: bytes) -> bool:
        """Whether this process is connected to the peer."""
        return peer in self._peers.open

    async def has_holder(self, peer: bytes) -> bool:
        """Whether another process is connected to the peer."""
        return bool(await self._directory.holders(peer))

    def send(self, peer: bytes, data: bytes, *, resolve: bool = False) -> Trip | Awaitable[Message]:
        """Sends a request, and gives the peer's answer or raises DiameterError.

        With `resolve`, a peer that the settings do not list may be dialled by its name.
        """
        if connection := self._peers.open.get(peer):
            return connection.request(data)
        return self._send_elsewhere(peer, data, resolve)

    async def _send_elsewhere(self, peer: bytes, data: bytes, resolve: bool) -> Message:
        if peer == self._peers.node.host:
            raise DiameterError(codes.UNABLE_TO_DELIVER, f"{peer.decode()} is our own identity")
        dial = peer in self._dialler.listed
        if resolve and not dial:
            # A peer that has dialled us may well have no address to be dialled at.
            dial = all(held.dialled for _, held in await self._directory.holders(peer))
        if dial:
            await self._dialler.reach(peer, _DIAL_SECONDS)
        # Many peers take only one connection from an identity, and our processes share one.
        tried: set[str] = set()
        for fresh in (False, True):
            if connection := self._peers.open.get(peer):
                return await connection.ask(data)
            if not (holders := await self._directory.holders(peer, fresh=fresh)):
                break
            for worker in [worker for worker, _ in holders if worker not in tried][:_MOST_HOLDERS]:
                tried.add(worker)
                if answer := await self._handover.send(worker, peer, data):
                    return answer
        if self._dialler.shorten_backoff(peer) and (
            link := await self._dialler.reach(peer, _DIAL_SECONDS)
        ):
            return await link.ask(data)
        reason = f"cannot reach {peer.decode()}: {self._dialler.why_not(peer)}"
        raise DiameterError(codes.UNABLE_TO_DELIVER, reason)
