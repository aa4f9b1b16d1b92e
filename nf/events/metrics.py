"""The metrics of the history."""

from prometheus_client import Counter, Gauge

BYTES = Gauge("nf_history_bytes", "Bytes of Redis that each part of the history takes.", ["part"])
UNWRITTEN = Counter(
    "nf_history_unwritten_total",
    "Events that never reached the history, because too many came or the store was away too long.",
    ["part"],
)
