"""A replica's request counts, taken from its workers' metrics, and what each result means."""

from collections import Counter
from typing import Literal, NamedTuple

from nf.ops.exposition import Snapshot

Outcome = Literal["served", "missed", "refused", "failed"]

Counts = Counter[str]
"""Requests by `SERVICE OPERATION RESULT`. Besides, `le BOUND` has the HTTP requests that were
answered within that time, and `port NAME` the connections for which a port had no room."""

UNROUTED = "none"
"""The service and the operation of a request whose path or method we do not serve."""

_NO_MATCH, _MATCH = "bsf discover 204", "bsf discover 200"


class Answer(NamedTuple):
    """How a kind of request was answered. `result` is an HTTP status or a Diameter result."""

    service: str
    operation: str
    result: str

    @property
    def outcome(self) -> Outcome:
        """A discovery that finds nothing has missed. The peer or its request causes a refusal."""
        result = self.result
        if self.service == "rx":
            if result.startswith("2") or result == "3006":
                return "served"
            return "failed" if result.startswith("3") or result == "5012" else "refused"
        if " ".join(self) == _NO_MATCH:
            return "missed"
        return "failed" if result[0] == "5" else "refused" if result[0] == "4" else "served"


def counts_in(families: Snapshot) -> Counts:
    """The totals since the workers started. The admin API's requests are left out."""
    counts: Counts = Counter()
    for (name, pairs), value in (sample for family in families for sample in family.samples):
        labels, count = dict(pairs), int(value)
        if labels.get("service") == "admin":
            continue
        if name == "nf_requests_total":
            counts[f"{labels['service']} {labels['operation']} {labels['status']}"] += count
        elif name == "nf_diameter_requests_total":
            counts[f"rx {labels['command']} {labels['result']}"] += count
        elif name == "nf_request_duration_seconds_bucket":
            counts[f"le {float(labels['le'])}"] += count
        elif name == "nf_port_full_total" and labels["outcome"] != "made_room":
            counts[f"port {labels['port']}"] += count
        elif name == "nf_bsf_discoveries_total" and labels["outcome"] == "miss":
            counts[f"miss {labels['address']}"] += count
    return counts


def growth(before: Counts, now: Counts) -> Counts:
    """What has been counted between two totals.

    free5GC's SMF asks by SUPI before a session has its binding. Such a miss counts as served.
    """
    added = now - before
    routine = min(added["miss identity"], added[_NO_MATCH])
    added.update({_NO_MATCH: -routine, _MATCH: routine})
    return Counter({name: n for name, n in added.items() if n and not name.startswith("miss ")})


def answers_in(counts: Counts) -> Counter[Answer]:
    words = ((name.split(), count) for name, count in counts.items())
    return Counter({Answer(*parts): count for parts, count in words if len(parts) == 3})


def summary_of(counts: Counts) -> Counts:
    """The latencies, and the requests by `SERVICE OUTCOME`, as every release stores them."""
    summary = Counter({name: n for name, n in counts.items() if name.startswith("le ")})
    for answer, count in answers_in(counts).items():
        outcome = "served" if answer.outcome == "missed" else answer.outcome
        summary[f"{answer.service} {outcome}"] += count
    return summary
