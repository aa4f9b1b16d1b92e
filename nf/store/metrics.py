"""The metrics of Redis: its speed and errors, whether it is up, and its memory."""

from prometheus_client import Counter, Gauge

from nf.base.metrics import LATENCY_BUCKETS, FastHistogram

LATENCY = FastHistogram(
    "nf_redis_latency_seconds", "Round trip of a batch of Redis commands.", (), LATENCY_BUCKETS
).labels()
BATCH_SIZE = FastHistogram(
    "nf_redis_batch_size", "Commands sent to Redis in one write.", (), [2**n for n in range(11)]
).labels()
ERRORS = Counter("nf_redis_errors_total", "Redis commands that failed, by kind.", ["kind"])
for _kind in ("unavailable", "full", "not_replicated", "not_primary", "restoring", "reply"):
    ERRORS.labels(_kind)

REPLICA_ANSWERS = Counter(
    "nf_redis_replica_answers_total",
    "Bindings, Rx routes and PFDs that were read from a replica, while its primary was away.",
    ["what"],
)
for _what in ("binding", "route", "pfd"):
    REPLICA_ANSWERS.labels(_what)
HELD = Gauge("nf_redis_held_writes", "Writes that wait in memory for the store.")
HELD_ENDS = Counter(
    "nf_redis_held_outcomes_total",
    "Held writes that were made in the end, or dropped.",
    ["outcome"],
)
for _outcome in ("made", "dropped"):
    HELD_ENDS.labels(_outcome)

UP = Gauge("nf_redis_up", "1 while this replica reaches a Redis primary that it may use.")
PRIMARIES_DOWN = Gauge(
    "nf_redis_primaries_down", "Primaries that this replica cannot use: in a cluster, lost shards."
)
EMPTIED = Gauge(
    "nf_redis_emptied_timestamp_seconds",
    "When the store, or a shard, was found emptied; 0 if not in the last day or since a restore.",
)
MEMORY_USED = Gauge("nf_redis_memory_used_bytes", "Memory in use, all primaries together.")
MEMORY_FILL = Gauge(
    "nf_redis_memory_fill_ratio", "Share of maxmemory in use on the fullest primary; 0 if unset."
)
