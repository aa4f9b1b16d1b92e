"""The findings about the store: whether it answers, takes writes, and is set up safely."""

from collections.abc import Iterator

from nf.admin.health.facts import Facts, StoreFacts
from nf.admin.health.findings import Finding, Kind, Severity, advice
from nf.admin.health.replica_rules import is_command_only_refused, silent_since
from nf.base import clock
from nf.base.words import listed
from nf.sbi.types import format_time
from nf.store.servers.health import NodeHealth
from nf.store.usability import RESTORING

_NEARLY_FULL = 0.85
_NO_RESTART = "The replicas of nf need no restart"
_REFUSALS = {
    "OOM": (
        "it is full",
        "raise its maxmemory, or remove orphans with nf bindings purge. Do not turn eviction on",
    ),
    "MISCONF": ("it cannot save to its disk", "make room on that disk, or mend it"),
    "READONLY": ("it has become a replica", "make it a primary again, or correct redis.url"),
    "NOPERM": ("its ACL forbids them", "grant the ACL user its commands, with the keys ~nf:*"),
    "CLUSTERDOWN": ("the cluster is down", "bring back the shards that the cluster has lost"),
}


def store_findings(facts: Facts) -> Iterator[Finding]:
    store = facts.store
    if store.outage:
        what = f"the store at {store.location} cannot be used: {store.outage}"
        action = "start Redis, or mend the network or the login that leads to it"
        action = _REFUSALS["READONLY"][1] if "READONLY" in store.outage else action
        yield Finding(Kind.STORE_UNREACHABLE, "critical", "", what, f"{action}. {_NO_RESTART}")
        return
    for node, why in store.unusable.items():
        what, action = f"{node} is not a usable primary: {why}", "start it, or mend the network"
        yield Finding(Kind.SHARD_UNREACHABLE, "critical", node, what, action)
    yield from _refusals(facts)
    if store.restoring:
        what, action = f"every request gets 503, since {RESTORING}", "wait for nf restore to end"
        yield Finding(Kind.STORE_RESTORING, "critical", "", what, action, silent_since(facts))
    elif store.emptied:
        when, since = format_time(int(store.emptied)), clock.from_wall(store.emptied)
        lost = f"the store, or one of its shards, had lost all its data at {when}: see nf restore"
        yield advice(Kind.STORE_EMPTIED, "warning", "", lost, since)
    yield from _files(store)
    for primary in store.primaries:
        yield from _settings(primary, store)
    if store.missing:
        what = f"this report lacks what a lost shard holds: {store.missing}"
        yield Finding(Kind.SHARD_UNREACHABLE, "critical", "", what, "bring that shard back")


def _refusals(facts: Facts) -> Iterator[Finding]:
    store, since, kind = facts.store, silent_since(facts), Kind.STORE_REFUSES_WRITES
    is_own_login = is_command_only_refused(facts)
    of_login: Severity = "warning" if is_own_login else "critical"
    for place, fault in enumerate(store.disk_faults):
        yield advice(kind, "critical", f"disk {place}", fault, since)
    for node in store.primaries:
        code = store.refusals.get(node.address, "")
        # The embedded server is kept from writing to a faulty disk by asking for replicas.
        if store.disk_faults and (code == "MISCONF" or store.topology == "embedded"):
            continue
        needed = max(store.wait_replicas, bool(node.needs_replicas))
        if code == "NOREPLICAS" and store.topology == "embedded":
            code = "MISCONF"
        if code == "NOREPLICAS" or (node.replicas is not None and node.replicas < needed):
            what = f"{node.address} has too few replicas to take writes"
            action = "start its Redis replicas, or lower min-replicas-to-write and"
            action += f" redis.wait_replicas. {_NO_RESTART}"
            yield Finding(kind, "critical", node.address, what, action, since)
        elif code:
            why, action = _REFUSALS.get(code, ("it answers with an error", "read its log"))
            whose = " from this command's login" if is_own_login and code == "NOPERM" else ""
            what = f"Redis at {node.address} takes no writes{whose}, since {why} ({code})"
            severity = of_login if code == "NOPERM" else "critical"
            yield Finding(kind, severity, node.address, what, f"{action}. {_NO_RESTART}", since)
    for lack in store.lacks.fatal:
        yield advice(Kind.STORE_UNFIT, of_login, lack, lack, since)
    for lack in store.lacks.lesser:
        yield advice(Kind.STORE_SETUP, "warning", lack, lack, since)


def _files(store: StoreFacts) -> Iterator[Finding]:
    if store.disk and store.disk.warning and not store.disk_faults:
        yield advice(Kind.STORE_SETUP, "warning", "disk", store.disk.warning)
    if store.torn_copies:
        yield Finding(
            Kind.STORE_SETUP,
            "warning",
            "torn",
            "a torn end was cut off the append-only file, so the last writes before a crash may be"
            " lost",
            f"to end this warning, delete the copy {listed(store.torn_copies, 3)}",
            is_advice=True,
        )


def _settings(node: NodeHealth, store: StoreFacts) -> Iterator[Finding]:
    name, kind = node.address, Kind.STORE_SETUP
    if node.used_bytes is None:
        what = f"{name} forbids INFO, so its memory and settings are unchecked"
        yield Finding(kind, "warning", f"{name} info", what, "grant INFO to the ACL user")
    if node.may_evict:
        evicts = f"{name} may evict data: set maxmemory-policy to noeviction"
        yield advice(kind, "warning", f"{name} eviction", evicts)
    if node.fill > _NEARLY_FULL and store.refusals.get(name) != "OOM":
        what, action = f"{name} is nearly full", _REFUSALS["OOM"][1]
        yield Finding(Kind.STORE_NEARLY_FULL, "warning", name, what, action)
    is_replicated = node.replicas or store.wait_replicas or store.topology == "sentinel"
    if is_replicated and node.needs_replicas is False:
        alone = f"{name} would go on taking writes when cut off from its replicas"
        yield advice(
            kind, "warning", f"{name} replicas", f"{alone}: set min-replicas-to-write to 1"
        )
