"""Which replicas run and which are lost, and the findings about them.

A replica shows that it lives by writing to the store. While the store takes no such writes, its
silence says nothing about the replica.
"""

from collections.abc import Iterator
from typing import NamedTuple

from nf.admin.health.facts import Facts
from nf.admin.health.findings import Finding, Kind
from nf.base import clock
from nf.base.words import listed
from nf.ops.replicas import REMEMBERED_SECONDS, Heartbeat, Replica, in_order

SILENT_SECONDS = 8
"""A replica is lost after this long without a heartbeat. It has then missed two."""


class Fleet(NamedTuple):
    running: list[Replica]
    lost: list[Heartbeat]
    """The replicas that have fallen silent without stopping, and have not been replaced."""
    is_current: bool
    """If False, `running` has those that ran when the store last took a heartbeat."""


def fleet_of(facts: Facts) -> Fleet:
    is_current = facts.live is not None and not _blocks_heartbeats(facts)
    heard = facts.now if is_current else max((each.at for each in facts.heartbeats), default=0)
    # The own replica runs, whatever the store has last heard of it.
    own = [facts.own] if facts.own else []
    beats = [b for b in facts.heartbeats if _identity(b.replica) not in map(_identity, own)]
    ended = [beat for beat in beats if beat.stopped or heard - beat.at > SILENT_SECONDS]
    running = [*own, *(beat.replica for beat in beats if beat not in ended)]
    known = set(map(_identity, [*own, *(beat.replica for beat in beats)]))
    # An earlier release is live without a heartbeat.
    replicas = in_order(running + [r for r in facts.live or () if _identity(r) not in known])
    ended = [beat for beat in ended if facts.now - beat.at < REMEMBERED_SECONDS]
    return Fleet(replicas, _unreplaced(ended, replicas), is_current)


def replica_findings(facts: Facts, fleet: Fleet) -> Iterator[Finding]:
    if fleet.is_current and not any(replica.workers for replica in fleet.running):
        since = max((beat.at for beat in facts.heartbeats if _serves(beat.replica)), default=None)
        action = "start nf serve on this store. If it runs, its log says what is wrong"
        yield Finding(Kind.NO_WORKER, "critical", "", "no worker is live", action, since)
    if fleet.is_current and fleet.running and not any(each.notifier for each in fleet.running):
        action = "start nf notifier, or nf serve without --no-notifier"
        yield Finding(Kind.NO_NOTIFIER, "warning", "", "no notifier is live", action)
    for beat in fleet.lost:
        name = _name(beat.replica)
        yield Finding(
            Kind.REPLICA_LOST,
            "warning",
            name,
            f"{name} is lost: it was killed, hangs, or is cut off from the store",
            "read its log, and start it again. This ends when it returns or another starts in its"
            f" place, or else after {REMEMBERED_SECONDS // 60} minutes",
            beat.at,
        )
    if names := [_name(each) for each in fleet.running if each.reload_failed]:
        what = f"the settings file was refused by {listed(names, 3)}"
        action = "correct the file, since no replica can start with it. The log says what is wrong"
        yield Finding(Kind.RELOAD_FAILED, "warning", "", what, action)
    if names := [_name(each) for each in fleet.running if each.restart_pending]:
        what = f"changed settings wait for a restart of {listed(names, 3)}"
        action = "restart them one at a time, or undo the change. The log names the settings"
        yield Finding(Kind.RESTART_PENDING, "warning", "", what, action)


def silent_since(facts: Facts) -> float | None:
    """When the store last took a heartbeat, if it now refuses them."""
    last = max((beat.at for beat in facts.heartbeats), default=facts.now)
    # In a cluster, the shard that takes the heartbeats may be well.
    is_silent = facts.store.topology != "cluster" or facts.now - last > SILENT_SECONDS / 2
    return last if _blocks_heartbeats(facts) and is_silent and facts.heartbeats else None


def is_command_only_refused(facts: Facts) -> bool:
    """Whether a command has gathered the facts, while the replicas' own login can still write."""
    beats = [beat for beat in facts.heartbeats if not beat.stopped]
    heard = [beat.replica for beat in beats if facts.now - beat.at <= SILENT_SECONDS]
    writers = heard if beats else facts.live or []
    is_shared = any(each.login == facts.store.login for each in writers if each.login)
    return bool(writers) and not (facts.own or is_shared)


def _blocks_heartbeats(facts: Facts) -> bool:
    """A full store still takes heartbeats."""
    store = facts.store
    codes = set(store.refusals.values()) - {"OOM"}
    is_forbidden = (store.lacks.fatal or "NOPERM" in codes) and not is_command_only_refused(facts)
    return bool(is_forbidden or codes - {"NOPERM"} or store.disk_faults or store.restoring)


def _unreplaced(ended: list[Heartbeat], running: list[Replica]) -> list[Heartbeat]:
    """The replicas that have fallen silent, after which none of their kind has started at the site.

    A new replica takes the place of only one, and has done so even if it has since ended.
    """
    spare = sorted([*running, *(beat.replica for beat in ended)], key=lambda each: each.started)
    lost = []
    for beat in sorted((each for each in ended if not each.stopped), key=lambda each: each.at):
        gone, end = beat.replica, clock.to_wall(beat.at)
        later = (r for r in spare if r is not gone and _role(r) == _role(gone) and r.started > end)
        if successor := next(later, None):
            spare.remove(successor)
        else:
            lost.append(beat)
    return lost


def _name(replica: Replica) -> str:
    name = f"{'replica' if _serves(replica) else 'notifier'} {replica.host} (pid {replica.pid})"
    return f"{name} at {replica.site}" if replica.site else name


def _role(replica: Replica) -> tuple[str | None, bool]:
    return replica.site, _serves(replica)


def _serves(replica: Replica) -> bool:
    """Whether it is `nf serve`, which has no workers left while it stops."""
    return bool(replica.workers or (replica.listening and replica.listening.sbi))


def _identity(replica: Replica) -> tuple[str, int, float]:
    return replica.host, replica.pid, replica.started
