"""The notifier's metrics: the backlog, the attempts at delivery, and their latency."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import FastCounter, FastHistogram

OUTCOMES = ("delivered", "rejected", "unreachable", "forbidden")

BACKLOG = Gauge("nf_notifier_backlog", "Subscriptions with undelivered changes.", ["service"])
OLDEST = Gauge(
    "nf_notifier_oldest_age_seconds", "Age of the oldest undelivered change.", ["service"]
)
ATTEMPTS = FastCounter(
    "nf_notifier_attempts_total",
    "Delivery attempts: delivered, rejected by a status, unreachable, or to a forbidden address.",
    ["service", "outcome"],
)
DROPPED = Counter(
    "nf_notifier_dropped_total", "Subscriptions dropped for failing too long.", ["service"]
)
LATENCY = FastHistogram(
    "nf_notifier_latency_seconds",
    "Time from a change to its acknowledged delivery.",
    ["service"],
    (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300, 3600),
)
