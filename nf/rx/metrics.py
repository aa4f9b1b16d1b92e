"""The Rx agent's own metrics. Those of Diameter's messages are in `nf.diameter.metrics`."""

from prometheus_client import Counter, Gauge

HANDOVERS = Counter(
    "nf_rx_handovers_total",
    "Requests handed to another process, because that one holds the connection to the peer.",
)
PCFS_DOWN = Gauge("nf_rx_pcfs_down", "PCFs of `diameter.pcfs` that no process is connected to.")
