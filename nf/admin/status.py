"""The status report: the state of the store, the replicas and the services, with its judgement."""

import asyncio

import msgspec

from nf.admin.health.facts import Backlog, Facts
from nf.admin.health.findings import Finding, Kind, Severity
from nf.admin.health.gathering import gather
from nf.admin.health.judgement import Level, judge
from nf.admin.health.traffic_rules import traffic_summary
from nf.admin.nrf import NrfDocument
from nf.base import clock
from nf.ops.replicas import OwnReplica, Replica
from nf.rx.procedures.status import DiameterState
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.types import format_time
from nf.services import Services
from nf.store.files.disk import Disk
from nf.store.servers.health import NodeHealth

# When the store serves again, every replica that runs has sent a heartbeat within this time.
_RETURN_SECONDS = 1


class FindingDocument(msgspec.Struct):
    """Something that is wrong. `kind` and `subject` stay the same while it lasts."""

    kind: str
    severity: Severity
    subject: str
    what: str
    since: str | None
    """When it began. It is null if no replica was there to see that."""
    action: str
    alert: str
    """The alert that reports it, and whose entry in the runbook says more."""

    @classmethod
    def of(cls, finding: Finding) -> "FindingDocument":
        kind, since = finding.kind, _written(finding.since) if finding.since else None
        return cls(
            kind.label,
            finding.severity,
            finding.subject,
            finding.what,
            since,
            finding.action,
            finding.alert,
        )


class ReplicaDocument(msgspec.Struct):
    host: str
    pid: int
    version: str
    started: float
    workers: int
    notifier: bool
    site: str | None

    @classmethod
    def of(cls, replica: Replica) -> "ReplicaDocument":
        return msgspec.convert(replica, cls, from_attributes=True)


class StatusDocument(msgspec.Struct):
    """The store, the replicas, the peers, and what needs attention."""

    time: str
    """When this was read."""
    health: Level
    findings: list[FindingDocument]
    location: str
    topology: str
    primaries: list[NodeHealth]
    replicas: list[ReplicaDocument]
    counts: dict[str, int]
    backlog: dict[str, Backlog]
    nrf: NrfDocument
    diameter: DiameterState
    warnings: list[str]
    """The findings as sentences, except for the one that no worker is live."""
    complete: bool
    """Whether every shard answered. If not, some of the above is missing."""
    writable: bool
    """False while a primary takes no writes."""
    disk: Disk | None
    """The disk under the store, if that is the embedded one."""


class StatusReport:
    """Everything that `nf status`, the admin API and the console's overview show."""

    def __init__(self, facts: Facts) -> None:
        self.facts = facts
        self.judgement = judge(facts)
        self.time = _written(facts.now)
        self.replicas = self.judgement.fleet.running
        self.diameter = facts.diameter
        self.complete = facts.store.is_complete
        self.findings = list(map(FindingDocument.of, self.judgement.findings))
        found = self.judgement.found
        self.warnings = [each.warning for each in found if each.kind is not Kind.NO_WORKER]
        critical = {each.kind for each in found if each.severity == "critical"}
        self.writable = critical.isdisjoint((Kind.STORE_REFUSES_WRITES, Kind.STORE_UNREACHABLE))

    @property
    def evidence(self) -> str:
        """What a verdict without findings rests on, and what it cannot vouch for."""
        summary, peers = traffic_summary(self.facts.ticks), self.diameter.peers
        has_pcf = any(peer.role == "pcf" and peer.health == "up" for peer in peers)
        if self.diameter.workers and not has_pcf:
            return f"{summary} No PCF is known to answer; nf probe asks each one."
        return summary

    def document(self) -> StatusDocument:
        facts, store = self.facts, self.facts.store
        return StatusDocument(
            self.time,
            self.judgement.level,
            self.findings,
            store.location,
            store.topology,
            store.primaries,
            list(map(ReplicaDocument.of, self.replicas)),
            facts.counts,
            facts.backlog,
            NrfDocument.of(facts.nrf),
            facts.diameter,
            self.warnings,
            self.complete,
            self.writable,
            store.disk,
        )

    def answer(self) -> StatusDocument:
        """The document for the admin API. Without the store it is a 503, which has the findings."""
        if self.facts.store.outage:
            members = {"health": self.judgement.level, "findings": self.findings}
            detail = "the store is unavailable"
            raise Problem(503, "SYSTEM_FAILURE", detail, headers=RETRY_AFTER, members=members)
        return self.document()


async def report_status(services: Services, own: OwnReplica | None = None) -> StatusReport:
    """Gathers the facts and judges them. `own` is the replica that asks, if one does."""
    report = StatusReport(await gather(services, own))
    lost = {each.key for each in report.judgement.found if each.kind is Kind.REPLICA_LOST}
    if lost.difference(report.facts.onsets or ()):
        await asyncio.sleep(_RETURN_SECONDS)
        report = StatusReport(await gather(services, own))
    return report


def _written(moment: float) -> str:
    return format_time(int(clock.to_wall(moment)))
