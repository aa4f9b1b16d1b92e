"""Handing a primary's place to one of its replicas, without losing a write."""

import asyncio
import contextlib
import dataclasses
import functools
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

from nf.base.errors import UnavailableError, UserError
from nf.store.client import Store
from nf.store.commands import pairs
from nf.store.errors import ReplyError, StoreError
from nf.store.servers.dial import call
from nf.store.servers.epochs import address_in
from nf.store.servers.hello import Ask, identify
from nf.store.servers.url import Address, format_address

_PAUSE_SECONDS = 15
"""When the old primary's pause of writes ends by itself, if we die. The waits below are shorter."""
_CATCH_UP_SECONDS = 1.0
_PROMOTION_SECONDS = 10.0

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Switchover:
    """The old primary, the replicas that could take its place, and the one that did."""

    old: str
    candidates: list[str]
    new: str | None = None
    """None after a dry run."""


async def switch_over(store: Store, named: str | None, *, dry_run: bool) -> Switchover:
    """Promotes a replica. `named` is the primary to replace, which only a cluster needs."""
    if store.topology.kind == "single":
        raise UserError(
            "a switchover needs a redis+sentinel:// or redis+cluster:// URL; a managed service has"
            " a procedure of its own"
        )
    old = _chosen(store.topology.primaries, named)
    try:
        async with asyncio.timeout(2 * _PAUSE_SECONDS), store.dialer.session(old) as connection:
            ask = functools.partial(call, connection)
            role = await ask("ROLE")
            if not (replicas := role[2] if role[0] == b"master" else []):
                raise UnavailableError(f"{format_address(old)} has no replica to take its place")
            plan = Switchover(
                format_address(old), sorted(f"{r[0].decode()}:{r[1].decode()}" for r in replicas)
            )
            if dry_run:
                return plan
            if store.topology.kind == "cluster":
                new = await _in_cluster(store, old, ask)
            else:
                new = await _behind_sentinels(store, old, ask)
    except TimeoutError:
        raise UnavailableError("a server stopped answering; nf status shows the primary") from None
    except ReplyError as error:
        if error.code != "NOPERM":
            raise
        raise UserError(f"a switchover needs an administrator's login: {error}") from None
    return dataclasses.replace(plan, new=format_address(new))


def _chosen(primaries: Sequence[Address], named: str | None) -> Address:
    names = {format_address(node): node for node in primaries}
    if named is None and len(names) == 1:
        return primaries[0]
    if named not in names:
        problem = f"{named} is not a primary" if named else "name the primary to replace"
        raise UserError(f"{problem}; the primaries are {', '.join(names)}")
    return names[named]


async def _behind_sentinels(store: Store, old: Address, ask: Ask) -> Address:
    """Pauses writes, has a Sentinel promote a replica, and returns that replica.

    Without the pause, SENTINEL FAILOVER lets the old primary accept writes that the promoted
    replica never gets.
    """
    topology = store.topology
    if topology.why_unusable or not (informed := topology.sentinels.informed):
        reason = topology.why_unusable or "no majority of the Sentinels can be heard"
        raise UnavailableError(f"nothing was switched, since {reason}")
    async with contextlib.AsyncExitStack() as stack:

        async def asker(address: Address, *, sentinel: bool = False) -> Ask:
            session = store.dialer.session(address, sentinel=sentinel)
            return functools.partial(call, await stack.enter_async_context(session))

        sentinel = functools.partial(await asker(informed[0], sentinel=True), "SENTINEL")
        known = map(pairs, await sentinel("REPLICAS", topology.service))
        candidates = [await asker(address_in(replica)) for replica in known if _eligible(replica)]
        await ask("CLIENT", "PAUSE", _PAUSE_SECONDS * 1000, "WRITE")
        resume = True
        try:
            await _let_catch_up(candidates, ask)
            await sentinel("FAILOVER", topology.service)
            # From here on a replica may be promoted at any time, so the old primary stays paused.
            resume = False

            async def promoted() -> Address | None:
                host, port = await sentinel("GET-MASTER-ADDR-BY-NAME", topology.service)
                return None if (named := (host.decode(), int(port))) == old else named

            new = await _until(promoted, _PROMOTION_SECONDS, "the Sentinel promoted no replica")
            await ask("REPLICAOF", *new)
            resume = True
            # Otherwise it would start as a primary again after a restart.
            with contextlib.suppress(ReplyError):
                await ask("CONFIG", "REWRITE")
        finally:
            if resume:
                await ask("CLIENT", "UNPAUSE")
    return new


def _eligible(replica: dict[bytes, bytes]) -> bool:
    return b"s_down" not in replica[b"flags"] and replica[b"slave-priority"] != b"0"


async def _let_catch_up(replicas: Sequence[Ask], primary: Ask) -> None:
    """Waits until every replica has all writes, since a Sentinel may choose by stale offsets."""
    end = (await primary("ROLE"))[1]

    async def caught_up() -> bool:
        roles = [await ask("ROLE") for ask in replicas]
        return all(role[0] == b"slave" and role[4] >= end for role in roles)

    failure = "nothing was switched, since a replica is behind or cut off from the primary"
    await _until(caught_up, _CATCH_UP_SECONDS, failure)


async def _in_cluster(store: Store, old: Address, ask: Ask) -> Address:
    """Promotes the most up-to-date replica, and returns it.

    CLUSTER FAILOVER itself pauses writes until that replica has caught up.
    """
    shards, own_id = await ask("CLUSTER", "SHARDS"), await ask("CLUSTER", "MYID")
    offsets, reason = {}, ""
    # What other nodes say of a replica's progress is gossip, and may be seconds old.
    for replica in _replicas_in(shards, own_id, old, tls=store.dialer.tls):
        try:
            role = await store.ask(replica, "ROLE")
        except StoreError as error:
            reason = f": {error}"
        else:
            if role[0] == b"slave" and role[3] == b"connected":
                offsets[replica] = role[4]
    if not offsets:
        problem = f"no replica of {format_address(old)} is ready to take its place"
        raise UnavailableError(problem + reason)
    successor = max(offsets, key=offsets.__getitem__)
    async with store.dialer.session(successor) as connection:
        await call(connection, "CLUSTER", "FAILOVER")

    async def demoted() -> bool:
        return not (await identify(ask)).primary

    await _until(demoted, _PROMOTION_SECONDS, "the cluster did not promote the replica")
    return successor


def _replicas_in(
    shards: list[Any], primary_id: bytes, primary: Address, *, tls: bool
) -> Iterator[Address]:
    for shard in shards:
        nodes = {node[b"id"]: node for node in map(pairs, pairs(shard)[b"nodes"])}
        if nodes.pop(primary_id, None):
            for node in nodes.values():
                port = (tls and node.get(b"tls-port")) or node.get(b"port")
                if port and not node[b"health"].startswith(b"fail"):
                    yield (node[b"endpoint"] or b"").decode() or primary[0], port


async def _until(look: Callable[[], Awaitable[T | None]], seconds: float, failure: str) -> T:
    deadline = monotonic() + seconds
    while not (found := await look()):
        if monotonic() > deadline:
            raise UnavailableError(failure)
        await asyncio.sleep(0.01)
    return found
