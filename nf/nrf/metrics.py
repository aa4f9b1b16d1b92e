"""The metrics of our registration at the NRF, our requests to it, and the watch on PCFs."""

from prometheus_client import Counter, Gauge

REGISTERED = Gauge(
    "nf_nrf_registered",
    "1 while the NRF holds this site's profile of this type. Absent when no NRF is configured.",
    ["nf_type"],
)
REQUESTS = Counter(
    "nf_nrf_requests_total",
    "Requests to the NRF, by outcome: ok, not_found, refused or unreachable.",
    ["operation", "outcome"],
)
PCFS = Gauge(
    "nf_nrf_pcfs",
    "PCFs under watch, by state: registered, or missing and within the grace period.",
    ["state"],
)
PCFS_GONE = Counter(
    "nf_nrf_pcfs_gone_total", "PCFs that stayed deregistered, and so lost their bindings."
)
