"""HTTP's metrics: the service port's requests and connections, and the admin API's requests."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import LATENCY_BUCKETS, FastCounter, FastHistogram

REQUESTS = FastCounter(
    "nf_requests_total", "Requests answered.", ("service", "operation", "status")
)
LATENCY = FastHistogram(
    "nf_request_duration_seconds",
    "Time from admitting a request to its response, any wait for its turn included.",
    ("service", "operation"),
    LATENCY_BUCKETS,
)
UNROUTED = REQUESTS.labels("none", "none")
IN_FLIGHT = Gauge("nf_requests_in_flight", "Requests being worked on.")
WAITING = Gauge("nf_requests_waiting", "Requests that wait for their turn.")
CONNECTIONS = Gauge("nf_connections", "Open client connections.", ["protocol"])
CONNECTIONS_ENDED = Counter(
    "nf_connections_ended_total", "Connections that we refused or ended, by reason.", ["reason"]
)
for _protocol in ("http1", "http2"):
    CONNECTIONS.labels(_protocol)
for _reason in ("limit", "idle", "slow", "age", "protocol"):
    CONNECTIONS_ENDED.labels(_reason)
