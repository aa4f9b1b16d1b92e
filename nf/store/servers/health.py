"""What Redis says about itself."""

import msgspec

from nf.store import metrics
from nf.store.client import Store


class NodeHealth(msgspec.Struct, frozen=True, rename="camel"):
    address: str
    version: str
    used_bytes: int
    max_bytes: int
    eviction_policy: str
    append_only: bool
    replicas: int

    @property
    def may_evict(self) -> bool:
        # The volatile policies count too: leases and locks have a time to live.
        return self.eviction_policy != "noeviction"


async def inspect(store: Store) -> list[NodeHealth]:
    """One entry for each primary. INFO is used because managed services disable CONFIG."""
    nodes = []
    for (host, port), text in (await store.ask_primaries("INFO")).items():
        info = dict(line.split(":", 1) for line in text.decode().splitlines() if ":" in line)
        nodes.append(
            NodeHealth(
                address=f"{host}:{port}" if port else host,
                version=info.get("valkey_version") or info.get("redis_version", ""),
                used_bytes=int(info.get("used_memory", 0)),
                max_bytes=int(info.get("maxmemory", 0)),
                eviction_policy=info.get("maxmemory_policy", "noeviction"),
                append_only=info.get("aof_enabled") == "1",
                replicas=int(info.get("connected_slaves", 0)),
            )
        )
    return nodes


async def refresh_gauges(store: Store) -> None:
    nodes = await inspect(store)
    metrics.MEMORY_USED.set(sum(node.used_bytes for node in nodes))
    fills = [node.used_bytes / node.max_bytes for node in nodes if node.max_bytes]
    metrics.MEMORY_FILL.set(max(fills, default=0))
