"""The judgement of health: all findings in the gathered facts, and the verdict that they give."""

from dataclasses import dataclass, replace
from typing import Literal

from nf.admin.health.facts import Facts
from nf.admin.health.findings import Finding, Kind
from nf.admin.health.replica_rules import Fleet, fleet_of, replica_findings
from nf.admin.health.service_rules import service_findings
from nf.admin.health.store_rules import store_findings
from nf.admin.health.traffic_rules import traffic_findings
from nf.base.words import counted

Level = Literal["well", "warning", "critical"]


@dataclass(frozen=True, slots=True)
class Judgement:
    fleet: Fleet
    found: list[Finding]
    """In the order of the rules, which is that of the list of warnings."""

    @property
    def findings(self) -> list[Finding]:
        """The critical ones first, and a cause before its effects."""
        return sorted(self.found, key=lambda each: (each.severity, list(Kind).index(each.kind)))

    @property
    def level(self) -> Level:
        return self.findings[0].severity if self.found else "well"

    @property
    def headline(self) -> str:
        if self.level == "warning":
            return f"Serving, with {counted(len(self.found), 'warning')}"
        return self.findings[0].kind.headline if self.found else "All is well"


def judge(facts: Facts) -> Judgement:
    fleet = fleet_of(facts)
    found = [
        *store_findings(facts),
        *replica_findings(facts, fleet),
        *service_findings(facts),
        *traffic_findings(facts.ticks),
    ]
    is_served = fleet.is_current and any(replica.workers for replica in fleet.running)
    is_watched = facts.own or (is_served and facts.onsets is not None)
    onsets, unseen = facts.onsets or {}, facts.now if is_watched else None
    return Judgement(fleet, [_dated(each, onsets.get(each.key, unseen)) for each in found])


def _dated(finding: Finding, seen: float | None) -> Finding:
    """Gives a finding the earlier of its own time, and the time at which a replica first saw it.

    A running replica looks every few seconds, so a finding that it has not seen has just begun.
    """
    return replace(finding, since=min(filter(None, (finding.since, seen)), default=None))
