"""Reading the facts that the judgement of health needs. It changes nothing in the store."""

from collections.abc import Awaitable, Sequence
from typing import Protocol, TypeVar

import msgspec

from nf.admin.health.facts import DROPS_SECONDS, MOST_DROPS, Backlog, Facts, StoreFacts
from nf.base import clock
from nf.config import Settings
from nf.notifier.outbox import Outbox
from nf.nrf.state import read_state
from nf.ops.audit import read_drops
from nf.ops.replicas import OwnReplica, last_heartbeats, live_replicas, login_of
from nf.ops.traffic import read_ticks, ticks_of
from nf.services import SERVICES, Services
from nf.store.backup.restoring import is_restoring
from nf.store.client import Store
from nf.store.data_loss import emptied_at
from nf.store.diagnosis import diagnosing
from nf.store.errors import ReplyError, RestoringError, StoreError
from nf.store.files.disk import measure
from nf.store.files.mending import kept_copies
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.servers.abilities import lacks_of
from nf.store.servers.health import disk_faults, inspect, write_refusals
from nf.store.servers.url import format_address, parse_url

T = TypeVar("T")

ONSETS = LIVE_PREFIX + b"{health}:findings"
"""When each finding of the latest look began, by its key. It is in the slot of the lease."""


class ServiceStatus(Protocol):
    """What the report needs from each service."""

    @property
    def outboxes(self) -> Sequence[Outbox]: ...

    async def counts(self) -> dict[str, int]:
        """The number of stored items of each kind, by the names that `nf status --json` has."""


def service_statuses(services: Services) -> dict[str, ServiceStatus]:
    return {
        "bsf": services.bsf.status,
        "pfd": services.pfd.status,
        "bdt": services.bdt.status,
        "rx": services.rx_status,
    }


async def gather(services: Services, own: OwnReplica | None) -> Facts:
    """Gathers the facts, even during a restore. A store that fails is a fact too."""
    store = services.store
    try:
        async with diagnosing(store):
            await store.open()
            with store.despite_restore():
                return await _gather(services, own)
    except StoreError as error:
        return without_store(services.settings, error, own)


def without_store(settings: Settings, error: StoreError, own: OwnReplica | None = None) -> Facts:
    """The facts that are known while the store cannot be used."""
    redis = settings.redis
    topology = parse_url(redis.url).topology if redis.url else "embedded"
    return _own_facts(StoreFacts(redis.location, topology, outage=str(error) or error.kind), own)


def _own_facts(store: StoreFacts, own: OwnReplica | None) -> Facts:
    facts = Facts(clock.time(), store)
    if own:
        facts.own, facts.ticks, facts.onsets = own.describe(), ticks_of(own.traffic), own.onsets
    return facts


async def _gather(services: Services, own: OwnReplica | None) -> Facts:
    store = services.store
    of_store = await _examine(store, services.settings)
    facts = _own_facts(of_store, own)

    async def ask(part: Awaitable[T], otherwise: T) -> T:
        """Awaits one part of the facts. A lost shard of a cluster costs only that part."""
        try:
            return await part
        except RestoringError:
            return otherwise
        except StoreError as error:
            is_unfit = of_store.lacks.fatal and isinstance(error, ReplyError)
            if store.topology.kind != "cluster" or is_unfit:
                raise
            of_store.missing = of_store.missing or str(error)
            return otherwise

    for name, status in service_statuses(services).items():
        facts.counts |= await ask(status.counts(), {})
        waiting = await ask(_backlog(status.outboxes), None)
        # Most cores have no Rx, so its backlog is listed only while something waits.
        if waiting and (waiting.subscriptions or name in SERVICES):
            facts.backlog[name] = waiting
    facts.nrf = await ask(read_state(store), facts.nrf)
    facts.bdt_disagreement = await ask(services.bdt.status.disagreement(), "")
    facts.bdt_overbooked = await ask(services.bdt.status.count_overbooked(), 0)
    facts.diameter = await ask(services.rx_status.peers(), facts.diameter)
    facts.diameter.peers = await ask(services.rx_status.health(), [])
    of_store.restoring = await ask(is_restoring(store), False)
    of_store.emptied = await ask(emptied_at(store), 0)
    if not any("XREVRANGE" in lack for lack in of_store.lacks.lesser):
        facts.ticks = await ask(read_ticks(store, own.traffic if own else ()), facts.ticks)
        facts.drops = await ask(read_drops(store, MOST_DROPS, DROPS_SECONDS), [])
    if stored := await ask(store.read("GET", ONSETS), None):
        facts.onsets = msgspec.json.decode(stored, type=dict[str, float]) | (facts.onsets or {})
    facts.live = await ask(live_replicas(store), None)
    # However long the rest has taken, a heartbeat is no older than when it is read.
    facts.now = clock.time()
    facts.heartbeats = await ask(last_heartbeats(store), [])
    return facts


async def _examine(store: Store, settings: Settings) -> StoreFacts:
    """Examines each primary. Raises StoreError unless one answers."""
    health, redis, directory = await inspect(store), settings.redis, store.dialer.directory
    if not health.primaries:
        node, why = next(iter(health.unusable.items()))
        raise StoreError(why if node in why else f"{node} is not a usable primary: {why}")
    nodes = [n for n in store.topology.primaries if format_address(n) not in health.unusable]
    return StoreFacts(
        redis.location,
        store.topology.kind if redis.url else "embedded",
        redis.wait_replicas,
        login_of(redis),
        primaries=health.primaries,
        unusable=health.unusable,
        refusals=await write_refusals(store, nodes),
        disk_faults=await disk_faults(store, nodes),
        lacks=await lacks_of(store, nodes),
        disk=await measure(directory) if directory else None,
        torn_copies=list(map(str, kept_copies(directory))) if directory else [],
    )


async def _backlog(outboxes: Sequence[Outbox]) -> Backlog:
    counts, ages = zip(*[await outbox.backlog() for outbox in outboxes], strict=True)
    return Backlog(sum(counts), max(ages))
