"""The BSF's Prometheus metrics. Known labels start at zero, so that their first rise shows."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import FastCounter

DISCOVERIES = FastCounter(
    "nf_bsf_discoveries_total",
    "Discoveries of a PDU session's binding: hit, miss or ambiguous, by what was asked for.",
    ("address", "outcome"),
)
OUTCOMES = {
    address: DISCOVERIES.labels(address) for address in ("ipv4", "ipv6", "mac", "dual", "identity")
}
for _counts in OUTCOMES.values():
    _counts.update(hit=0, miss=0, ambiguous=0)
NEWEST = Counter(
    "nf_bsf_newest_chosen_total",
    "Discoveries that matched several bindings at one PCF, and were answered with the newest.",
)

BINDINGS = Gauge("nf_bsf_bindings", "Bindings in the store.", ["kind"])
SUBSCRIPTIONS = Gauge("nf_bsf_subscriptions", "Subscriptions to binding events in the store.")
REMOVED = Counter(
    "nf_bsf_removed_total", "Bindings removed other than by their PCF, by reason.", ["reason"]
)
for _reason in ("replaced", "restart", "gone", "age"):
    REMOVED.labels(_reason)
REPAIRS = Counter(
    "nf_bsf_index_repairs_total", "Index entries that the sweep removed or restored.", ["action"]
)
for _action in ("removed", "restored"):
    REPAIRS.labels(_action)
