"""The Rx agent's own metrics. Those of Diameter's messages are in `nf.diameter.metrics`."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import FastCounter

PLACED = FastCounter(
    "nf_rx_sessions_placed_total",
    "Rx sessions opened, by how the PCF is reached (`diameter`, `redirect` or `n5`) and how it was"
    " chosen (`binding`, `destination_host` or `fallback`).",
    ("to", "by"),
)
CALL_ATTEMPTS = FastCounter(
    "nf_rx_call_attempts_total",
    "First AARs of calls, by outcome: `accepted`, which includes a redirect, or the reason for the"
    " failure. A call is a session whose first AAR has media other than SIP signalling.",
    ("outcome",),
)
PEER_CALL_ATTEMPTS = FastCounter(
    "nf_rx_peer_call_attempts_total",
    "First AARs of calls, `accepted` or `failed`. Each counts for its `pcscf`, and for its `pcf` if"
    " one was found. Each process names the first 64 peers of a role.",
    ("role", "peer", "outcome"),
)
CALLS_CUT = Counter(
    "nf_rx_calls_cut_total",
    "Calls that were set up and then ended by a fault or by their PCF, by reason.",
    ["reason"],
)
ENDED = Counter(
    "nf_rx_sessions_ended_total",
    "Rx sessions that ended in another way than by an STR that was served at once, by reason."
    " Those that a command ends are not counted.",
    ["reason"],
)
MEDIA_LEFT_OUT = Counter(
    "nf_rx_media_left_out_total",
    "Media that a PCF refused in an AAR that succeeded for its voice.",
    ["type"],
)
HANDOVERS = Counter(
    "nf_rx_handovers_total",
    "Requests handed to another process, because that one holds the connection to the peer."
    " Each costs two more trips to Redis.",
)
PCFS_DOWN = Gauge("nf_rx_pcfs_down", "PCFs of `diameter.pcfs` that no process is connected to.")
SESSIONS = Gauge(
    "nf_rx_sessions",
    "Live Rx sessions of a peer. Each counts once for its `pcscf` and once for its `pcf`.",
    ["role", "peer"],
)
CALLS = Gauge(
    "nf_rx_calls",
    "Those of `nf_rx_sessions` that are calls, rather than IMS registrations.",
    ["role", "peer"],
)
OWED = Gauge(
    "nf_rx_owed_ends",
    "Ended sessions for which a peer must still get an ASR, an STR or a deletion.",
    ["role", "peer"],
)
OWED_AGE = Gauge(
    "nf_rx_owed_oldest_age_seconds",
    "About how long a peer has been owed the oldest of those ends.",
    ["role", "peer"],
)
PEER_UP = Gauge(
    "nf_rx_peer_up",
    "1 if a peer of Rx or N5 answers, and 0 if it is down or suspect. It is absent if not known.",
    ["role", "peer"],
)
