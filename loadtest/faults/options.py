"""What a run is asked for, what follows from that for the servers, and what the run reports."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from loadtest.faults.steady.summary import Trial
from loadtest.faults.voice.peers import PeerFault
from loadtest.faults.voice.workload import Comparison
from loadtest.faults.workload import Finding
from loadtest.rx import messages
from loadtest.stores import Deployment, Machine
from nf.diameter.settings import DiameterSettings

SiteFault = Literal["lose-site", "cut-site"]
Fault = Literal[
    "empty",
    "restore",
    PeerFault,
    "kill-workers",
    "kill-replica",
    "kill-notifiers",
    "flush-scripts",
    "roll",
    "reshard",
    "kill-primary",
    "demote",
    "switchover",
    "cut-replicas",
    "cut-primary",
    "cut-nf",
    SiteFault,
]
PARTITIONS = ("cut-replicas", "cut-primary", "cut-nf")

# For the mixed traffic, which keeps the machine busy and shares a process with the stand-in PCFs.
_LONG_DIAMETER_TIMEOUT = 5
_PATIENCE_MILLISECONDS = 5000
_ADVISED = ("min-replicas-to-write 1", "min-replicas-max-lag 3")


@dataclass(frozen=True, slots=True)
class Options:
    topology: str
    faults: Sequence[Fault]
    wait_replicas: bool
    lag: float
    rounds: int
    seed: int
    settings: Mapping[str, str]
    """Further variables for nf."""
    logs: Path | None

    def is_strict(self, fault: Fault) -> bool:
        """Whether the steady peers must be spared this fault."""
        return self.wait_replicas and fault in ("kill-primary", *get_args(SiteFault))

    @property
    def diameter_timeout(self) -> float:
        strict = all(map(self.is_strict, self.faults))
        return DiameterSettings().timeout if strict else _LONG_DIAMETER_TIMEOUT

    @property
    def pcscf_patience(self) -> float:
        """With the default timeout, this is the three seconds that Kamailio is given."""
        return self.diameter_timeout + 1

    def variables(self, redis: Deployment, pcfs: Mapping[str, str]) -> dict[str, str]:
        """The settings that nf has on every topology."""
        return {
            "NF_REDIS__URL": redis.url,
            "NF_REDIS__WAIT_REPLICAS": str(int(self.wait_replicas)),
            "NF_DIAMETER__ENABLED": "true",
            "NF_DIAMETER__N5": "true",
            "NF_DIAMETER__ORIGIN_HOST": messages.BSF,
            "NF_DIAMETER__PCFS": json.dumps(pcfs),
            "NF_DIAMETER__TIMEOUT": str(self.diameter_timeout),
            **self.settings,
        }


@dataclass(frozen=True, slots=True)
class Report:
    requests: dict[str, tuple[int, int]]
    """Sent and failed, by fault."""
    writes: dict[str, tuple[int, int]]
    """Acknowledged and uncertain, by kind of resource."""
    notifications: int
    findings: list[Finding]
    calls: dict[str, tuple[int, int]]
    """The voice calls that were attempted and those that failed, by fault."""
    comparisons: list[Comparison]
    trials: list[Trial]
    """What the steady peers saw of each fault. Their findings are among `findings` too."""


def is_possible(fault: Fault, topology: str) -> bool:
    if fault in get_args(SiteFault) or topology == "sites":
        return fault in get_args(SiteFault) and topology == "sites"
    if fault == "reshard":
        return topology == "cluster"
    return topology != "single" or fault not in ("switchover", "cut-replicas", "cut-primary")


def deploy(options: Options, machines: Sequence[Machine] = ()) -> Deployment:
    apart = not set(PARTITIONS).isdisjoint(options.faults)
    if options.topology == "single":
        return Deployment("single", config=["appendonly yes", "appendfsync always"], apart=apart)
    config = ["appendonly yes", "cluster-require-full-coverage no"]
    if options.wait_replicas:
        config += _ADVISED
    return Deployment(
        "cluster" if options.topology == "cluster" else "sentinel",
        replicas=2,
        config=config,
        patience=_PATIENCE_MILLISECONDS,
        apart=apart,
        machines=machines,
    )
