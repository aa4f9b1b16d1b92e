"""The Redis keys of the BSF. Each is a hash unless its note says otherwise.

`rules.record` explains buckets, and the form of a binding in them.
"""

from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.store.patterns.lease import LIVE_PREFIX

TAG = "bsf"

BUCKETS = b"nf:b:"
"""Followed by `pdu:`, `ue:` or `mbs:` and the digest of a term: binding id -> record or hint."""
SUBSCRIBERS = BUCKETS + b"sub:"
"""Followed by the digest of a SUPI's term: subscription id -> a hint's version."""
LENGTHS = {terms.IPV4: b"nf:bsf:lengths:4", terms.IPV6: b"nf:bsf:lengths:6"}
"""Sets of the prefix lengths ever indexed, which a longest-prefix match must probe."""
LENGTH_COPIES = {family: LIVE_PREFIX + key[3:] + b":" for family, key in LENGTHS.items()}
"""Followed by a number: on a cluster, four copies of each of those sets; see `lengths`."""
COUNTS = b"nf:{bsf}:counts"
"""`KIND:added` and `KIND:removed` -> how many bindings ever were."""
SUBNET_COUNTS = b"nf:{bsf}:subnet-counts"
"""How many of the bindings ever added are known to have the terms of their /64s."""
SUBSCRIPTIONS = b"nf:{bsf}:subscriptions"
"""Subscription id -> its `SubscriptionState` as JSON."""
EXPIRIES = b"nf:{bsf}:expiries"
"""A sorted set of the subscriptions that expire, by Unix milliseconds."""
RECHECKS = b"nf:{bsf}:rechecks"
"""The subscriptions whose UE's bindings may be changing -> a version; see `lua/recheck.lua`."""
RESTARTS = b"nf:{bsf}:restarts"
"""`pcfId` -> its recovery time and when we learnt of it; see `lua/recovery.lua`."""
SUPERSEDED = b"nf:{bsf}:superseded"
"""`pcfId` -> a start that is over, though it is dated after the one in `RESTARTS`."""
CLEANUPS = {
    "restart": b"nf:{bsf}:cleanup:restart",
    "superseded": b"nf:{bsf}:cleanup:superseded",
    "gone": b"nf:{bsf}:cleanup:gone",
}
"""`pcfId` -> `Cleanup.stored`, for each clean-up that is still to be done."""
WRITERS = LIVE_PREFIX + b"bsf-writers"
"""An entry for each worker that may be changing bindings; see `procedures.rechecks`."""
SWEPT = LIVE_PREFIX + b"bsf-swept"
"""A string with the Unix time at which the last sweep ended."""
SWEEP_WANTED = LIVE_PREFIX + b"bsf-sweep-wanted"
"""Holds a token while a sweep is requested."""
CORRECTIONS = LIVE_PREFIX + b"{bsf}:doubts"
"""`SUBSCRIPTION TOKEN` -> events that it may have heard of, and that the store may have lost."""


def subscribers_key(supi: str) -> bytes:
    return SUBSCRIBERS + digest(terms.supi(supi))
