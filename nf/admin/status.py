"""The state of the store, the replicas and the services, and what needs attention."""

import msgspec

from nf.admin.services import census, statuses
from nf.config import Settings
from nf.nrf.state import State, read_state
from nf.ops.presence import Replica, live_replicas
from nf.store.client import Store
from nf.store.servers.health import NodeHealth, inspect

_NEARLY_FULL = 0.85
_LONG_WAIT = 300


class Backlog(msgspec.Struct, rename="camel"):
    subscriptions: int
    oldest_seconds: float


class StatusReport(msgspec.Struct):
    location: str
    topology: str
    primaries: list[NodeHealth]
    replicas: list[Replica]
    counts: dict[str, int]
    backlog: dict[str, Backlog]
    nrf: State

    @property
    def warnings(self) -> list[str]:
        return _warnings(self)


async def report_status(settings: Settings, store: Store) -> StatusReport:
    services = statuses(settings, store)
    return StatusReport(
        settings.redis.location,
        store.topology.kind if settings.redis.url else "embedded",
        await inspect(store),
        await live_replicas(store),
        await census(settings, store),
        {name: Backlog(*await service.outbox.backlog()) for name, service in services.items()},
        await read_state(store),
    )


def _warnings(report: StatusReport) -> list[str]:
    warnings = []
    for node in report.primaries:
        if node.may_evict:
            warnings.append(f"{node.address} may evict data: set maxmemory-policy to noeviction")
        if node.max_bytes and node.used_bytes > _NEARLY_FULL * node.max_bytes:
            warnings.append(f"{node.address} is nearly full")
    if report.replicas and not any(replica.notifier for replica in report.replicas):
        warnings.append("no notifier is live")
    for name, backlog in report.backlog.items():
        if backlog.oldest_seconds > _LONG_WAIT:
            warnings.append(f"{name} notifications are late: see nf subscriptions list")
    lost = [standing.nf_type for standing in report.nrf.profiles if not standing.registered]
    if lost or report.nrf.withdrawn:
        warnings.append(f"not registered at the NRF: {', '.join(lost) or 'withdrawn'}")
    return warnings
