"""Delegating the requests for a PCF to the only worker that is connected to it.

A handover costs two trips through Redis, and each worker makes its own small batches. So if nearly
all of a connection's requests end up at such a worker, that worker serves them from the start.
"""

import asyncio
from collections import Counter
from typing import NoReturn
from weakref import WeakKeyDictionary

from nf.base.tasks import spawn
from nf.diameter.connection import Connection
from nf.diameter.delegation import Delegation
from nf.diameter.peers import Peers
from nf.rx.procedures.relay.directory import Directory
from nf.rx.rules.delegation import ANYWHERE, best_worker

_LOOK_SECONDS = 0.25
_SAMPLE = 256
# An attempt holds up the connection's requests for a moment, so a slow PCF must not cause many.
_RETRY_SECONDS = 10
_LONGEST_RETRY_SECONDS = 600


class DelegateChoice:
    """Chooses the worker for each connection anew, whenever enough requests have been answered."""

    def __init__(self, peers: Peers, directory: Directory, delegation: Delegation) -> None:
        self._peers = peers
        self._directory = directory
        self._delegation = delegation
        self._busy: set[Connection] = set()
        self._pauses: WeakKeyDictionary[Connection, float] = WeakKeyDictionary()

    async def run(self) -> NoReturn:
        tasks: set[asyncio.Task[None]] = set()
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                for connection in self._peers.connections - self._busy:
                    if connection.is_client and sum(connection.answered_by.values()) >= _SAMPLE:
                        spawn(self._place(connection), tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _place(self, connection: Connection) -> None:
        answered_by = dict(connection.answered_by)
        connection.answered_by.clear()
        self._busy.add(connection)
        try:
            requests: Counter[str] = Counter()
            for peer, count in answered_by.items():
                holder = await self._directory.only_holder(peer) if peer else None
                requests[holder or ANYWHERE] += count
            present = self._delegation.worker_of(connection)
            best = best_worker(requests, self._directory.own_id, present)
            pause = self._pauses.pop(connection, _RETRY_SECONDS)
            if best != present and not await self._delegation.assign(connection, best):
                self._pauses[connection] = min(4 * pause, _LONGEST_RETRY_SECONDS)
                await asyncio.sleep(pause)
        finally:
            self._busy.remove(connection)
