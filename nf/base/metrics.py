"""Counters and histograms for the request path.

prometheus-client takes a lock for each increment, which a single event loop does not need. These
count in plain attributes and present themselves to it as collectors.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate

from prometheus_client import REGISTRY
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

LATENCY_BUCKETS = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01),
    *(0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5),
)


class FastCounter(Collector):
    """A counter whose counts are kept in plain dicts.

    `labels` takes the values of all labels but the last. It returns a dict that is keyed by the
    last label's value, as in `counter.labels("bsf", "discover")[200] += 1`.
    """

    def __init__(self, name: str, documentation: str, labels: Sequence[str]) -> None:
        self._name, self._documentation, self._labelnames = name, documentation, labels
        self._counts: dict[tuple[str, ...], defaultdict[str | int, int]] = {}
        REGISTRY.register(self)

    def labels(self, *values: str) -> defaultdict[str | int, int]:
        return self._counts.setdefault(values, defaultdict(int))

    def collect(self) -> Iterable[Metric]:
        family = CounterMetricFamily(self._name, self._documentation, labels=self._labelnames)
        for values, counts in self._counts.items():
            for last, count in counts.items():
                family.add_metric([*values, str(last)], count)
        return [family]


class Distribution:
    """The counts of one series of a histogram."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


class FastHistogram(Collector):
    """A histogram. `labels` gives the series in which to observe a value."""

    def __init__(
        self, name: str, documentation: str, labels: Sequence[str], bounds: Sequence[float]
    ) -> None:
        self._name, self._documentation, self._labelnames = name, documentation, labels
        self._bounds = bounds
        self._series: dict[tuple[str, ...], Distribution] = {}
        REGISTRY.register(self)

    def labels(self, *values: str) -> Distribution:
        return self._series.setdefault(values, Distribution(self._bounds))

    def collect(self) -> Iterable[Metric]:
        family = HistogramMetricFamily(self._name, self._documentation, labels=self._labelnames)
        names = [floatToGoString(bound) for bound in (*self._bounds, float("inf"))]  # type: ignore[no-untyped-call]
        for values, series in self._series.items():
            buckets = list(zip(names, accumulate(series.counts), strict=True))
            family.add_metric(values, buckets, series.total)
        return [family]
