"""The store as services see it: commands and scripts, routed by key and batched per loop tick.

With Redis in another zone, a request costs as much as its round trips. So each usual request has
one, whatever the store, and the embedded store gets the same commands as any other.
"""

import asyncio
import functools
from collections.abc import Sequence
from typing import Any

from nf.store.commands import Script, lua
from nf.store.errors import NotPrimaryError
from nf.store.router import READ, Router
from nf.store.servers.hello import identify
from nf.store.servers.pipeline import Reply, key_of
from nf.store.servers.url import Address
from nf.store.settings import RedisSettings
from nf.store.steps import (
    Argument,
    Command,
    Steps,
    Trip,
    advance_after,
    advance_after_all,
    all_replies,
    one_step,
)

_EVEN_IF_FULL = Script(lua(__file__, "even_if_full"))


class Store(Router):
    """Sends commands to Redis, whatever its topology. A failed command raises a StoreError.

    Replies are raw RESP2: bytes, integers, lists and None. `read`, `write` and `run` queue their
    command at once and return a future, so several can share one round trip. `reads` and `writes`
    return a `Trip` for a procedure of `nf.store.steps` to yield. If `redis.wait_replicas` is set,
    writes wait for the replicas. Reads never do. Commands that name the same key run in their
    order, unless they must be retried.

    While `ride_out_failovers` runs, a command for a primary that is known to be away fails at once.
    Its caller may then read from the `standby`, and leave its writes with `held`.
    """

    def __init__(self, url: str, settings: RedisSettings, *, record_format: bool = True) -> None:
        super().__init__(url, settings, record_format=record_format)
        self._route_reads = functools.partial(self._route, READ)
        self._route_writes = functools.partial(self._route, self._write_purpose)

    @property
    def waits_for_replicas(self) -> bool:
        return bool(self._settings.wait_replicas)

    def read(self, command: str, key: bytes, *args: Argument) -> Reply:
        return self._send(READ, key, (command, key, *args))

    def write(self, command: str, key: bytes, *args: Argument) -> Reply:
        return self._send(self._write_purpose, key, (command, key, *args))

    def write_even_if_full(self, command: str, key: bytes, *args: Argument) -> Reply:
        """Makes a small write that must get through a full store. It waits for no replica, and the
        key loses any time to live that it had.
        """
        return self.run(_EVEN_IF_FULL, [key], [command, *args], write=False)

    def run(
        self,
        script: Script,
        keys: Sequence[bytes],
        args: Sequence[Argument] = (),
        *,
        write: bool = True,
    ) -> Reply:
        command = script.command(keys, args)
        return self._send(self._write_purpose if write else READ, keys[0], command)

    def share(self, command: str, key: bytes, *args: Argument, write: bool = False) -> Reply:
        """Sends an idempotent command once per batch, however many requests need it."""
        return self._share(self._write_purpose if write else READ, key, (command, key, *args))

    def reads(self, *commands: Command) -> Trip:
        if self._direct and commands:
            return Trip(self._direct[READ].enqueue, commands)
        return Trip(self._route_reads, commands)

    def writes(self, *commands: Command) -> Trip:
        if self._direct and commands:
            return Trip(self._direct[self._write_purpose].enqueue, commands)
        return Trip(self._route_writes, commands)

    def make_writes(self, *commands: Command) -> Steps[list[Any]]:
        """`writes` as a procedure, which may be held."""
        return one_step(self.writes(*commands))

    def post(self, commands: Sequence[Command]) -> None:
        """Sends writes for which nobody waits, in line with the other writes to their keys.

        They may go with a later batch, and they wait for no replica. They are held if their primary
        is known to be away, and are otherwise lost if they fail.
        """
        if self._direct and commands:
            self._direct[self._write_purpose].post(commands)
            return
        for command in commands:
            if node := self._node_for(self._write_purpose, key := key_of(command)):
                self._pipeline(self._write_purpose, node).post((command,))
            elif not self.is_away(key):
                self._send(self._write_purpose, key, command)
            else:
                self.held.defer(functools.partial(self.make_writes, command), owed=False)

    def is_away(self, key: bytes) -> bool:
        """Whether this key's primary is known to take no write."""
        return bool(self.outages.current) and self.topology.holder(key) in self.outages.current

    def is_unsettled(self, key: bytes) -> bool:
        """Whether some process may be holding a write to this key, or may be making it just now."""
        return self.topology.kind != "single" and (self.outages.just_ended or self.is_away(key))

    async def confirm(self, key: bytes) -> None:
        """Waits until the replicas hold all that has been read of this key so far.

        An answer that is based on those reads then stays true after a failover. This does nothing
        unless `redis.wait_replicas` is set.
        """
        if not self._settings.wait_replicas:
            return
        read_from = self.topology.owner(key) if self._open else None
        await self.share("EXISTS", key, write=True)
        # The wait may have been redirected. A slot that moves takes along what was read, but a
        # failover may have left it behind.
        if not read_from or read_from == self.topology.owner(key):
            return
        if not (self.topology.slots and (await identify(self.ask, read_from)).primary):
            raise NotPrimaryError("another server has become the primary")

    async def ask_primaries(self, *command: Argument) -> dict[Address, Any]:
        await self.open()
        nodes = self.topology.primaries
        replies = await asyncio.gather(*(self.ask(node, *command) for node in nodes))
        return dict(zip(nodes, replies, strict=True))

    def _route(self, purpose: int, commands: Sequence[Command], steps: Steps[None]) -> None:
        places = self._places(purpose, commands)
        if not places:
            # A trip that cannot succeed is not begun.
            lost = [
                c for c in commands if self.topology.holder(key_of(c)) in self._shunned[purpose]
            ]
            replies = [self._send(purpose, key_of(each), each) for each in lost[:1] or commands]
            advance_after(all_replies(replies), steps)
        elif len(places) == 1:
            self._pipeline(purpose, *places).enqueue(commands, steps)
        else:
            parts = [
                (Trip(self._pipeline(purpose, node).enqueue, [commands[at] for at in own]), own)
                for node, own in places.items()
            ]
            advance_after_all(parts, len(commands), steps)

    def _places(self, purpose: int, commands: Sequence[Command]) -> dict[Address, list[int]]:
        """Which of the commands each node is to run. It is empty if any cannot be sent just now."""
        places: dict[Address, list[int]] = {}
        for at, command in enumerate(commands):
            if not (node := self._node_for(purpose, key_of(command))):
                return {}
            places.setdefault(node, []).append(at)
        return places

    def _share(self, purpose: int, key: bytes, command: Command) -> Reply:
        if self._direct:
            return self._direct[purpose].share(command)
        if not (address := self._node_for(purpose, key)):
            return self._send(purpose, key, command)
        return self._pipeline(purpose, address).share(command)
