"""Whether the running replicas have the plan that is in force."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from nf.base.words import listed
from nf.bdt.rules.plan import BUILT_IN

_MOST_NAMED = 5


class ReplicaEntry(Struct, frozen=True):
    """A replica, and the digest of the plan in its settings."""

    host: str
    pid: int
    digest: str
    stopped: bool = False


@dataclass(frozen=True, slots=True)
class Agreement:
    """The plan in force, and the plan of each replica that was heard from lately."""

    in_force: str
    """The digest of the plan in force; empty until a plan has been published."""
    replicas: list[ReplicaEntry]

    @property
    def running(self) -> list[ReplicaEntry]:
        return [entry for entry in self.replicas if not entry.stopped]

    def disagreement(self) -> str:
        """A sentence that names the replicas with another plan; empty if there are none."""
        by_plan: dict[str, list[ReplicaEntry]] = {}
        for entry in self.running:
            by_plan.setdefault(entry.digest, []).append(entry)
        agreeing = by_plan.pop(self.in_force, [])
        if not (self.in_force and by_plan):
            return ""
        source = _names(agreeing) or "a replica that has stopped or is of an earlier release"
        others = "; ".join(
            f"{_names(replicas)} {'has' if len(replicas) == 1 else 'have'} {plan_name(digest)}"
            for digest, replicas in by_plan.items()
        )
        return (
            f"replicas disagree on the BDT plan: {plan_name(self.in_force)} is in force,"
            f" from {source}; {others}"
        )


def plan_name(digest: str) -> str:
    return "the built-in plan" if digest == BUILT_IN.digest else f"plan {digest[:8]}"


def _names(replicas: Sequence[ReplicaEntry]) -> str:
    return listed([f"{entry.host} (pid {entry.pid})" for entry in replicas], _MOST_NAMED)
