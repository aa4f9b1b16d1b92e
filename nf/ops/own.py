"""How the handlers and jobs of the ops port reach what their own replica knows."""

from aiohttp import web
from prometheus_client import Gauge

from nf.ops.replicas import OwnReplica

OWN = web.AppKey("own_replica", OwnReplica)

FINDINGS = Gauge(
    "nf_health_findings",
    "Findings of `nf status`, by kind and severity. One replica at a time reports them, or each"
    " while the store takes no writes.",
    ["kind", "severity"],
)
HEALTH = Gauge(
    "nf_health",
    "The verdict of `nf status`: 0 if all is well, 1 for a warning, and 2 if it is critical. Every"
    " replica of `nf serve` reports it. It is NaN in a notifier, and without a verdict.",
)
