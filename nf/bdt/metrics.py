"""The Prometheus metrics of BDT policy control: requests, warnings, load and NWDAF reports."""

from prometheus_client import Counter, Gauge

REQUESTS = Counter(
    "nf_bdt_requests_total",
    "BDT policy creates (offered, booked, equivalent, no_capacity, invalid), updates (selected,"
    " freed, updated, no_capacity, invalid, not_found) and deletes (deleted, not_found) by NEFs"
    " and AFs, by outcome.",
    ["operation", "outcome"],
)
WARNINGS = Counter(
    "nf_bdt_warnings_total",
    "Bookings found not to fit any more (issued, no_candidate), and warnings that were then"
    " delivered or withdrawn.",
    ["outcome"],
)
POLICIES = Gauge("nf_bdt_policies", "BDT policies in the store.")
DEGRADATIONS = Gauge("nf_bdt_degradations", "Degradations in force or to come.")
BOOKED = Gauge(
    "nf_bdt_booked_ratio",
    "Share of an area's capacity that is booked at present; above 1 if it is overloaded.",
    ["area", "direction"],
)
BOOKED_PEAK = Gauge(
    "nf_bdt_booked_peak_ratio",
    "Highest share of an area's capacity booked at any moment from now on; +Inf if something is"
    " booked where no capacity is left.",
    ["area", "direction"],
)
NWDAF_REQUESTS = Counter(
    "nf_bdt_nwdaf_requests_total",
    "Attempts to make or renew the NWDAF subscription (ok, failed).",
    ["outcome"],
)
NWDAF_REPORTS = Counter(
    "nf_bdt_nwdaf_reports_total",
    "Network performance reports from the NWDAF (degraded, healthy).",
    ["verdict"],
)

for _outcome in ("offered", "booked", "equivalent", "no_capacity", "invalid"):
    REQUESTS.labels("create", _outcome)
for _outcome in ("selected", "freed", "updated", "no_capacity", "invalid", "not_found"):
    REQUESTS.labels("update", _outcome)
for _outcome in ("deleted", "not_found"):
    REQUESTS.labels("delete", _outcome)
for _outcome in ("issued", "no_candidate", "delivered", "withdrawn"):
    WARNINGS.labels(_outcome)
