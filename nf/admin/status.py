"""The status report: the state of the store, the replicas and the services, with warnings."""

from collections.abc import Awaitable, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import msgspec

from nf.admin.nrf import NrfDocument
from nf.base.words import counted, duration, listed
from nf.notifier.outbox import Outbox
from nf.nrf.state import State, read_state
from nf.ops.replicas import Replica, live_replicas
from nf.rx.procedures.status import DiameterState
from nf.sbi.types import format_time
from nf.services import SERVICES, Services
from nf.store.backup.restoring import is_restoring
from nf.store.client import Store
from nf.store.data_loss import emptied_at
from nf.store.diagnosis import diagnosing
from nf.store.errors import ReplyError, StoreError
from nf.store.files.disk import Disk, measure
from nf.store.files.mending import kept_copies
from nf.store.servers.abilities import lacks_of
from nf.store.servers.health import NodeHealth, disk_faults, inspect
from nf.store.servers.url import format_address
from nf.store.usability import RESTORING

T = TypeVar("T")

_NEARLY_FULL = 0.85
_LATE_SECONDS = 300
_MOST_PEER_WARNINGS = 20


class ServiceStatus(Protocol):
    """What the report needs from each service."""

    @property
    def outboxes(self) -> Sequence[Outbox]: ...

    async def counts(self) -> dict[str, int]:
        """The number of stored items of each kind, by the names that `nf status --json` has."""


class Backlog(msgspec.Struct, rename="camel"):
    subscriptions: int
    oldest_seconds: float


class StatusReport(msgspec.Struct):
    """Everything that `nf status` and the console's overview show."""

    location: str
    topology: str
    primaries: list[NodeHealth]
    replicas: list[Replica]
    counts: dict[str, int]
    backlog: dict[str, Backlog]
    nrf: State
    diameter: DiameterState
    warnings: list[str]
    complete: bool
    """Whether every shard answered. If not, some of the above is missing."""
    writable: bool
    """False while a primary takes no writes because of its disk."""
    disk: Disk | None
    """The disk under the store, if that is the embedded one."""

    def document(self) -> "StatusDocument":
        members: dict[str, Any] = msgspec.structs.asdict(self) | {"nrf": NrfDocument.of(self.nrf)}
        return StatusDocument(**members)


class StatusDocument(StatusReport):
    """The store, the replicas, the peers, and what needs attention."""

    nrf: NrfDocument  # type: ignore[assignment]


def service_statuses(services: Services) -> dict[str, ServiceStatus]:
    return {
        "bsf": services.bsf.status,
        "pfd": services.pfd.status,
        "bdt": services.bdt.status,
        "rx": services.rx_status,
    }


async def report_status(services: Services) -> StatusReport:
    """Gathers the report, even during a restore. Raises StoreError unless some primary answers."""
    store = services.store
    async with diagnosing(store):
        await store.open()
        with store.despite_restore():
            return await _report(services)


async def _report(services: Services) -> StatusReport:
    settings, store = services.settings, services.store
    health = await inspect(store)
    warnings = [f"{node} is not a usable primary: {why}" for node, why in health.unusable.items()]
    if not health.primaries:
        raise StoreError(warnings[0])
    nodes = [n for n in store.topology.primaries if format_address(n) not in health.unusable]
    directory = store.dialer.directory
    faults, lacks = await disk_faults(store, nodes), await lacks_of(store, nodes)
    warnings += [*faults, *lacks.fatal, *lacks.lesser]
    missing: list[StoreError] = []

    async def ask(part: Awaitable[T], otherwise: T) -> T:
        """Awaits one part of the report. A lost shard of a cluster costs only that part."""
        try:
            return await part
        except StoreError as error:
            if store.topology.kind != "cluster" or (lacks.fatal and isinstance(error, ReplyError)):
                raise
            missing.append(error)
            return otherwise

    counts: dict[str, int] = {}
    backlog = {}
    for name, status in service_statuses(services).items():
        counts |= await ask(status.counts(), {})
        waiting = await ask(_backlog(status.outboxes), None)
        # Most cores have no Rx, so its backlog is listed only while something waits.
        if waiting and (waiting.subscriptions or name in SERVICES):
            backlog[name] = waiting
    report = StatusReport(
        settings.redis.location,
        store.topology.kind if settings.redis.url else "embedded",
        health.primaries,
        await ask(live_replicas(store), []),
        counts,
        backlog,
        await ask(read_state(store), State([], withdrawn=False)),
        await ask(services.rx_status.peers(), DiameterState()),
        warnings,
        complete=True,
        writable=not faults,
        disk=await measure(directory) if directory else None,
    )
    report.diameter.peers = await ask(services.rx_status.health(), [])
    warnings += await ask(_data_loss_warnings(store), [])
    warnings += _file_warnings(report, directory) if directory else []
    warnings += _redis_warnings(health.primaries, store.topology.kind, settings.redis.wait_replicas)
    warnings += _service_warnings(report)
    warnings += _peer_warnings(report.diameter)
    warnings += await ask(services.bdt.status.warnings(), [])
    if missing:
        warnings.append(f"this report lacks what a lost shard holds: {missing[0]}")
    report.complete = not (missing or health.unusable)
    return report


async def _backlog(outboxes: Sequence[Outbox]) -> Backlog:
    counts, ages = zip(*[await outbox.backlog() for outbox in outboxes], strict=True)
    return Backlog(sum(counts), max(ages))


async def _data_loss_warnings(store: Store) -> list[str]:
    if await is_restoring(store):
        return [f"every request gets 503, since {RESTORING}"]
    if emptied := await emptied_at(store):
        when = format_time(int(emptied))
        return [f"the store, or one of its shards, had lost all its data at {when}: see nf restore"]
    return []


def _file_warnings(report: StatusReport, directory: Path) -> list[str]:
    warnings = []
    if report.writable and report.disk and report.disk.warning:
        warnings.append(report.disk.warning)
    if copies := kept_copies(directory):
        warnings.append(
            "a torn end was cut off the append-only file, so the last writes before a crash may be"
            f" lost: to end this warning, delete the copy {listed(list(map(str, copies)), 3)}"
        )
    return warnings


def _redis_warnings(primaries: list[NodeHealth], topology: str, wait_replicas: int) -> list[str]:
    warnings = []
    for node in primaries:
        if node.used_bytes is None:
            warnings.append(
                f"{node.address} forbids INFO, so its memory and settings are unchecked"
            )
        if node.may_evict:
            warnings.append(f"{node.address} may evict data: set maxmemory-policy to noeviction")
        if node.fill > _NEARLY_FULL:
            warnings.append(f"{node.address} is nearly full")
        replicated = node.replicas or wait_replicas or topology == "sentinel"
        if replicated and node.needs_replicas is False:
            warnings.append(
                f"{node.address} would go on taking writes when cut off from its replicas:"
                " set min-replicas-to-write to 1"
            )
        needed = max(wait_replicas, bool(node.needs_replicas))
        if node.replicas is not None and node.replicas < needed:
            warnings.append(f"{node.address} has too few replicas to take writes")
    return warnings


def _service_warnings(report: StatusReport) -> list[str]:
    warnings = []
    if report.replicas and not any(replica.notifier for replica in report.replicas):
        warnings.append("no notifier is live")
    for name, backlog in report.backlog.items():
        if backlog.oldest_seconds > _LATE_SECONDS:
            warnings.append(
                "a PCF is late in deleting the sessions of ended calls"
                if name == "rx"
                else f"{name} notifications are late: see nf subscriptions list"
            )
    for pcf, reason in report.diameter.down.items():
        warnings.append(f"no Diameter connection to {pcf}: {reason}")
    lost = [profile.label for profile in report.nrf.profiles if not profile.registered]
    if lost or report.nrf.withdrawn:
        warnings.append(f"not registered at the NRF: {', '.join(lost) or 'withdrawn'}")
    for labels in report.nrf.clashes():
        warnings.append(f"{' and '.join(labels)} have one instance id: see nrf.instance_ids")
    return warnings


def _peer_warnings(diameter: DiameterState) -> list[str]:
    """The warnings about peers of Rx, except for the listed PCFs that have no connection."""
    warnings = []
    for peer in diameter.peers:
        who = f"{peer.role_name if peer.role in ('pcscf', 'pcf') else 'peer'} {peer.name}"
        if peer.problem and peer.name not in diameter.down:
            joint = ", but" if peer.health == "up" else ":"
            warnings.append(f"{who} is {peer.health}{joint} {peer.problem}")
        if peer.owed_seconds > _LATE_SECONDS:
            warnings.append(
                f"{who} has not been told of the end of {counted(peer.owed, 'session')},"
                f" for up to {duration(peer.owed_seconds)}"
            )
    if (rest := len(warnings) - _MOST_PEER_WARNINGS) > 0:
        warnings[_MOST_PEER_WARNINGS:] = [f"and {counted(rest, 'more warning')} about peers of Rx"]
    return warnings
