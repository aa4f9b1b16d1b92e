"""Letting another worker of this replica serve the requests that come over a connection.

The connection stays in its own worker, with its TLS, its watchdog and the requests that we send on
it. The workers reach each other by abstract Unix sockets, so this works only on Linux.
"""

import asyncio
import contextlib
import os
import socket
import struct
import sys
from time import monotonic

from nf.diameter.connection import Connection
from nf.diameter.peers import Peers
from nf.diameter.siblings import FromSibling, ToSibling

_CHECK_SECONDS = 0.1
# This limits how much of one peer's flood the sibling reads before it turns to the other peers.
_BUFFER_BYTES = 64 << 10
_CREDENTIALS = struct.Struct("iII")


class Delegation:
    """Passes connections' requests to sibling workers, and serves those that siblings pass us."""

    def __init__(self, peers: Peers, own_id: str) -> None:
        self._peers = peers
        self._own_id = own_id
        self._to_siblings: set[ToSibling] = set()
        self._from_siblings: set[FromSibling] = set()
        self._leaving = False

    def worker_of(self, connection: Connection) -> str:
        """The id of the worker that serves a connection's requests."""
        delegate = connection.delegate
        return delegate.worker if delegate else self._own_id

    async def assign(self, connection: Connection, worker: str) -> bool:
        """Has a worker serve a connection's further requests. Returns False if it cannot just now.

        The connection is not read until its open requests are answered, so none is overtaken.
        """
        try:
            new = None if worker == self._own_id else await self._connect(connection, worker)
        except OSError:
            return False
        if await self._drain(connection) and not (new and new.transport.is_closing()):
            connection.delegate = new
        for end in self._to_siblings:
            if end.connection is connection and end is not connection.delegate:
                end.abort()
        return self.worker_of(connection) == worker

    async def listen(self) -> None:
        """Takes the siblings' sockets until it is cancelled."""
        if sys.platform != "linux":
            return
        loop, peers = asyncio.get_running_loop(), self._peers
        with socket.socket(socket.AF_UNIX) as listener:
            listener.setblocking(False)
            listener.bind(_address_of(self._own_id))
            listener.listen()
            while True:
                accepted, _ = await loop.sock_accept(listener)
                if self._leaving or not _is_one_of_us(accepted):
                    accepted.close()
                    continue
                _, end = await loop.connect_accepted_socket(lambda: FromSibling(peers), accepted)
                self._from_siblings.add(end)

    async def watch(self) -> None:
        """Reports to the siblings, and gives up on a silent one. When cancelled, it closes all."""
        # This counts checks rather than seconds, since our own stall is not the sibling's.
        patience = 2 * self._peers.settings.late_seconds / _CHECK_SECONDS
        try:
            while True:
                await asyncio.sleep(_CHECK_SECONDS)
                self._check(patience)
        finally:
            for each in self._from_siblings:
                each.close()
            for end in self._to_siblings:
                end.abort()

    def leave(self) -> None:
        """Takes no further requests from siblings. Those under way are still answered."""
        self._leaving = True
        for end in self._from_siblings:
            end.pause()

    def _check(self, patience: float) -> None:
        self._to_siblings = {end for end in self._to_siblings if not end.transport.is_closing()}
        self._from_siblings = {end for end in self._from_siblings if not end.transport.is_closing()}
        for end in self._to_siblings:
            end.silent_checks += 1
            if end.silent_checks > patience or (end.connection.ended_at and not end.owes_answers):
                end.abort()
        for each in self._from_siblings:
            if self._leaving and not each.serving:
                each.close()
            else:
                each.report()

    async def _connect(self, connection: Connection, worker: str) -> ToSibling:
        end = ToSibling(self._peers, connection, worker)
        with contextlib.ExitStack() as unless_used:
            local = unless_used.enter_context(socket.socket(socket.AF_UNIX))
            local.setblocking(False)
            local.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            local.connect(_address_of(worker))
            if not _is_one_of_us(local):
                raise PermissionError("a stranger has the worker's address")
            unless_used.pop_all()
        await asyncio.get_running_loop().create_unix_connection(lambda: end, sock=local)
        self._to_siblings.add(end)
        return end

    async def _drain(self, connection: Connection) -> bool:
        give_up = monotonic() + self._peers.settings.late_seconds
        connection.pause()
        try:
            while connection.owes_answers and monotonic() < give_up:
                await asyncio.sleep(0.001)
        finally:
            connection.resume()
        return not connection.owes_answers


def _address_of(worker: str) -> str:
    return f"\0nf-diameter-{worker}"


def _is_one_of_us(local: socket.socket) -> bool:
    """Whether the other end runs as our user, and in our PID namespace.

    An abstract socket has no permissions of its own, and containers on the host's network share it.
    """
    credentials = local.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    process, user, _ = _CREDENTIALS.unpack(credentials)
    return bool(process and user == os.geteuid())
