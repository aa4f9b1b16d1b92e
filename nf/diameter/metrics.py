"""The metrics of Diameter: the requests that we answer, and the connections to peers."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import LATENCY_BUCKETS, FastCounter, FastHistogram
from nf.diameter import codes

COMMANDS = {
    codes.AA: "AAR",
    codes.SESSION_TERMINATION: "STR",
    codes.RE_AUTH: "RAR",
    codes.ABORT_SESSION: "ASR",
}
_RESULTS = frozenset((2001, *range(3001, 3011), 4261, *range(5001, 5018), *range(5061, 5069)))

REQUESTS = FastCounter(
    "nf_diameter_requests_total",
    "Diameter requests answered, by command and result. A rare result counts under its class.",
    ("command", "result"),
)
LATENCY = FastHistogram(
    "nf_diameter_request_duration_seconds",
    "Time from a Diameter request to its answer, the wait for the other peer included.",
    ("command",),
    LATENCY_BUCKETS,
)
WAITING = Gauge("nf_diameter_requests_waiting", "Diameter requests that wait for their turn.")
CONNECTIONS = Gauge(
    "nf_diameter_connections", "Open Diameter connections, accepted or dialled.", ["direction"]
)
DELEGATED = Gauge(
    "nf_diameter_delegated_connections",
    "Connections whose requests another worker serves, because only that one reaches their PCF.",
)
CONNECTIONS_ENDED = Counter(
    "nf_diameter_connections_ended_total",
    "Diameter connections that ended or were refused, by reason.",
    ["reason"],
)


def result_label(result: int) -> int | str:
    """The metrics label of a result code.

    A rare code gets the label of its class, such as `5xxx`, which limits the number of series.
    """
    if result in _RESULTS:
        return result
    return f"{result // 1000}xxx" if 1000 <= result < 6000 else "other"
