"""The version, memory and disk of each primary, for the status, the log and the gauges."""

import asyncio
import contextlib
from dataclasses import dataclass

import msgspec

from nf.store import metrics
from nf.store.client import Store
from nf.store.errors import ReplyError, StoreError
from nf.store.files import disk
from nf.store.servers.hello import identify, parse_info
from nf.store.servers.url import Address, format_address


class NodeHealth(msgspec.Struct, frozen=True, rename="camel"):
    """What only INFO tells is None where the ACL forbids that command."""

    address: str
    version: str
    used_bytes: int | None = None
    max_bytes: int | None = None
    eviction_policy: str | None = None
    append_only: bool | None = None
    replicas: int | None = None
    needs_replicas: bool | None = None
    """Whether `min-replicas-to-write` is set."""

    @property
    def may_evict(self) -> bool:
        # The volatile policies count too: leases and locks have a time to live.
        return self.eviction_policy not in ("noeviction", None)

    @property
    def fill(self) -> float:
        """The share of `maxmemory` in use; 0 if that is not set."""
        return (self.used_bytes or 0) / self.max_bytes if self.max_bytes else 0


@dataclass(frozen=True, slots=True)
class StoreHealth:
    primaries: list[NodeHealth]
    unusable: dict[str, str]
    """For each server that should be a primary and is none, or does not answer, the reason."""


async def inspect(store: Store) -> StoreHealth:
    """Reads the health of each primary of an open store.

    It uses INFO rather than CONFIG, which managed services disable.
    """
    nodes = store.topology.primaries
    replies = await asyncio.gather(*(_inspect(store, node) for node in nodes))
    return StoreHealth(
        [reply for reply in replies if isinstance(reply, NodeHealth)],
        {format_address(n): r for n, r in zip(nodes, replies, strict=True) if isinstance(r, str)},
    )


async def _inspect(store: Store, node: Address) -> NodeHealth | str:
    address, info = format_address(node), {}
    try:
        identity = await identify(store.ask, node)
        with contextlib.suppress(ReplyError):
            info = parse_info(await store.ask(node, "INFO"))
    except StoreError as error:
        return str(error)
    if not identity.primary:
        return "it is a replica"
    if not info:
        return NodeHealth(address, identity.version)
    return NodeHealth(
        address,
        version=info.get("valkey_version") or info.get("redis_version", ""),
        used_bytes=int(info.get("used_memory", 0)),
        max_bytes=int(info.get("maxmemory", 0)),
        eviction_policy=info.get("maxmemory_policy", "noeviction"),
        append_only=info.get("aof_enabled") == "1",
        replicas=int(info.get("connected_slaves", 0)),
        # The embedded server has that setting only while its disk takes no writes.
        needs_replicas="min_slaves_good_slaves" in info and not store.dialer.embedded,
    )


async def disk_faults(store: Store, nodes: list[Address]) -> list[str]:
    """Says which of these primaries take no writes because of their disks, and what to do."""
    directory = store.dialer.directory
    if directory and (fault := await disk.why_unwritable(directory)):
        return [fault]
    reasons = await asyncio.gather(*(_disk_error(store, node) for node in nodes))
    return [
        disk.refusal(directory, reason)
        if directory
        else f"Redis at {format_address(node)} takes no writes, since it cannot save to its disk"
        f" ({reason}): make room on that disk, or mend it"
        for node, reason in zip(nodes, reasons, strict=True)
        if reason
    ]


async def _disk_error(store: Store, node: Address) -> str:
    """While Redis refuses writes with MISCONF, it refuses PING in the same way."""
    try:
        await store.ask(node, "PING")
    except StoreError as error:
        if isinstance(error, ReplyError) and error.code == "MISCONF":
            return str(error).partition(". ")[0]
    return ""


async def write_refusals(store: Store, nodes: list[Address]) -> dict[str, str]:
    """The error code, such as OOM or NOREPLICAS, of each of these primaries that refuses a write.

    The trial would only replace a key that does not exist, so it changes nothing.
    """

    async def refusal(node: Address) -> str:
        try:
            await store.ask(node, "SET", store.topology.spare_key(node), "", "XX")
        except StoreError as error:
            if isinstance(error, ReplyError) and not error.is_redirection:
                return error.code
        return ""

    codes = await asyncio.gather(*map(refusal, nodes))
    return {format_address(node): code for node, code in zip(nodes, codes, strict=True) if code}


async def refresh_gauges(store: Store) -> None:
    if nodes := (await inspect(store)).primaries:
        metrics.MEMORY_USED.set(sum(node.used_bytes or 0 for node in nodes))
        metrics.MEMORY_FILL.set(max(node.fill for node in nodes))
