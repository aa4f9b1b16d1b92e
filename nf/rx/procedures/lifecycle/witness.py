"""What each worker reports of its Diameter peers: their restarts, and their lost connections."""

import asyncio
import functools
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

from nf.base.clock import time
from nf.diameter import codes
from nf.diameter.connection import Connection
from nf.diameter.dialling import Dialler
from nf.diameter.message import Message
from nf.diameter.peers import Peers
from nf.rx.procedures.lifecycle.book import Change
from nf.rx.procedures.relay.directory import Directory
from nf.rx.store.peers import PeerRecords

LOST_SECONDS = 10
"""A connection of which no worker has spoken for this long has been lost."""

RENEW_SECONDS = 2
_LOOK_SECONDS = 0.5
_MOST_AFS = 1024


class Witness:
    """Keeps the store's `PeerRecords` up to date for this worker's connections."""

    def __init__(
        self,
        peers: Peers,
        dialler: Dialler,
        directory: Directory,
        records: PeerRecords,
        defer: Callable[[Change], None],
    ) -> None:
        self._peers = peers
        self._dialler = dialler
        self._directory = directory
        self._records = records
        self._defer = defer
        self._states: dict[bytes, int] = {}
        self._carried: dict[int, set[bytes]] = {}
        """For each open connection, its peer and the AFs behind that."""
        self._probed_for: dict[int, int] = {}
        """For a connection, the higher state of its peer because of which it was probed."""

    def state_in(self, request: Message, af: bytes, via: bytes) -> int:
        """The Origin-State-Id of an AAR's AF, or 0. This notes the AF too."""
        link = request.link
        if af == via and link.state:
            return link.state
        afs = self._carried.get(link.id)
        if afs and af not in afs and len(afs) < _MOST_AFS:
            afs.add(af)
            self._defer(lambda: self._records.renew_link(af, link.id))
        if len(given := request.first(codes.ORIGIN_STATE_ID)) != 4:
            return 0
        self._note_state(af, state := int.from_bytes(given))
        return state

    def observe(self, connection: Connection) -> None:
        """Takes a connection that has opened, changed or ended."""
        link = connection.link
        self._note_state(connection.peer, link.state)
        afs = self._carried.setdefault(link.id, {connection.peer})
        if connection.ended_at:
            del self._carried[link.id]
            self._probed_for.pop(link.id, None)
        note = self._records.close_link if connection.ended_in_order else self._records.renew_link
        self._defer(lambda: asyncio.gather(*(note(af, link.id) for af in afs)))

    async def run(self) -> NoReturn:
        renewed = monotonic()
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            refusing = self._dialler.refusing
            self._dialler.held_elsewhere = [p for p in refusing if await self._directory.is_held(p)]
            if monotonic() - renewed > RENEW_SECONDS:
                renewed = monotonic()
                await self._renew()

    async def _renew(self) -> None:
        """Vouches for the working connections, and probes any whose peer has restarted since."""
        working = [each for each in self._peers.usable.values() if not each.suspect]
        carried = ((af, c.link.id) for c in working for af in self._carried.get(c.link.id, ()))
        await asyncio.gather(*(self._records.renew_link(*each) for each in carried))
        if stated := [each for each in working if each.link.state]:
            latest = await self._records.states([each.peer for each in stated])
            for connection, state in zip(stated, latest, strict=True):
                link = connection.link
                if link.id in self._carried and self._probed_for.get(link.id, link.state) < state:
                    self._probed_for[link.id] = state
                    connection.probe()

    def _note_state(self, peer: bytes, state: int) -> None:
        if state > self._states.get(peer, 0):
            if len(self._states) >= _MOST_AFS:
                self._states.clear()
            self._states[peer] = state
            self._defer(functools.partial(self._records.note_state, peer, state, time()))
