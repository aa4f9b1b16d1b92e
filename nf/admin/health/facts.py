"""What has been gathered about the store, the replicas and the peers, for the rules to judge."""

from dataclasses import dataclass, field

import msgspec

from nf.nrf.state import State
from nf.ops.audit import Entry
from nf.ops.replicas import Heartbeat, Replica
from nf.ops.traffic import Tick
from nf.rx.procedures.status import DiameterState
from nf.store.files.disk import Disk
from nf.store.servers.abilities import Lacks
from nf.store.servers.health import NodeHealth

LATE_SECONDS = 300
"""A notification, or the news of a call's end, is late after this long."""
DROPS_SECONDS = 3600
"""A dropped subscription is a finding for this long, as it is an alert."""
MOST_DROPS = 100


class Backlog(msgspec.Struct, rename="camel"):
    subscriptions: int
    oldest_seconds: float


@dataclass(slots=True)
class StoreFacts:
    location: str
    topology: str
    wait_replicas: int = 0
    login: str = ""
    """Stands for the ACL user with which the facts were gathered."""
    outage: str = ""
    """Why no primary can be used. Only what the own replica knows is then among the facts."""
    primaries: list[NodeHealth] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)
    """Why each other server that should be a primary is none."""
    missing: str = ""
    """Why a part of the facts could not be read from a cluster."""
    refusals: dict[str, str] = field(default_factory=dict)
    """The error code of each primary that refuses a write."""
    disk_faults: list[str] = field(default_factory=list)
    lacks: Lacks = field(default_factory=lambda: Lacks([], []))
    restoring: bool = False
    emptied: float = 0
    """The Unix time at which it was found emptied, or 0."""
    disk: Disk | None = None
    torn_copies: list[str] = field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        return not (self.outage or self.unusable or self.missing)


@dataclass(slots=True)
class Facts:
    now: float
    """The steady time of the gathering."""
    store: StoreFacts
    own: Replica | None = None
    """The replica that has gathered the facts. A command has none."""
    live: list[Replica] | None = None
    """The replicas that have lately announced themselves, or None if that could not be read."""
    heartbeats: list[Heartbeat] = field(default_factory=list)
    ticks: list[Tick] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    backlog: dict[str, Backlog] = field(default_factory=dict)
    drops: list[Entry] = field(default_factory=list)
    """The audit entries of the subscriptions that were lately dropped, newest first."""
    nrf: State = field(default_factory=lambda: State([], withdrawn=False))
    diameter: DiameterState = field(default_factory=DiameterState)
    bdt_disagreement: str = ""
    bdt_overbooked: int = 0
    onsets: dict[str, float] | None = None
    """When the findings of the last look began, by key. It is None if no replica has looked."""
