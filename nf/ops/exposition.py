"""Adding up the metrics of a replica's processes into the one page that Prometheus scrapes."""

import platform
from collections.abc import Iterable

import msgspec
import prometheus_client
from prometheus_client import REGISTRY, Gauge, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from nf import __version__

prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY.unregister(prometheus_client.GC_COLLECTOR)
REGISTRY.unregister(prometheus_client.PLATFORM_COLLECTOR)

_BUILD = Gauge("nf_build_info", "Always 1; the labels give the versions.", ["version", "python"])
_BUILD.labels(__version__, platform.python_version()).set(1)

# A sum of these would mean nothing, so the first process's value stands.
_NOT_SUMMED = {"nf_build_info", "process_start_time_seconds", "process_max_fds"}

_Sample = tuple[str, tuple[tuple[str, str], ...]]


class Family(msgspec.Struct, array_like=True):
    """One metric with all its samples, in the form that a worker sends to the supervisor."""

    name: str
    kind: str
    documentation: str
    samples: list[tuple[_Sample, float]]


Snapshot = list[Family]


def snapshot() -> Snapshot:
    """This process's metrics."""
    return [
        Family(
            metric.name,
            metric.type,
            metric.documentation,
            [((s.name, tuple(s.labels.items())), s.value) for s in metric.samples],
        )
        for metric in REGISTRY.collect()
    ]


def is_set(gauge: str) -> bool:
    """Whether this process's gauge of this name is other than 0."""
    found = REGISTRY.restricted_registry([gauge]).collect()
    return any(sample.value for metric in found for sample in metric.samples)


def cumulative(families: Snapshot) -> Snapshot:
    """The counters and histograms of a snapshot. They stay in the totals after a worker exits."""
    return [family for family in families if family.kind in ("counter", "histogram")]


def merge(snapshots: Iterable[Snapshot]) -> Snapshot:
    families: dict[str, tuple[Family, dict[_Sample, float]]] = {}
    for family in (family for families in snapshots for family in families):
        first, totals = families.setdefault(family.name, (family, {}))
        if family is first or family.name not in _NOT_SUMMED:
            for sample, value in family.samples:
                totals[sample] = totals.get(sample, 0) + value
    return [
        Family(first.name, first.kind, first.documentation, list(totals.items()))
        for first, totals in families.values()
    ]


def render(families: Snapshot) -> bytes:
    return generate_latest(_Replay(families))


class _Replay(Collector):
    """Presents a snapshot to prometheus-client, which renders it."""

    def __init__(self, families: Snapshot) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        for family in self._families:
            metric = Metric(family.name, family.documentation, family.kind)
            for (name, labels), value in family.samples:
                metric.add_sample(name, dict(labels), value)
            yield metric
