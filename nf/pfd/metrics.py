"""The PFD function's Prometheus metrics."""

from prometheus_client import Counter, Gauge

APPLICATIONS = Gauge("nf_pfd_applications", "Applications that have PFDs.")
SUBSCRIPTIONS = Gauge("nf_pfd_subscriptions", "Subscriptions to PFD changes.")
REPORTED = Counter(
    "nf_pfd_reported_failures_total", "Applications that subscribers reported they could not apply."
)
