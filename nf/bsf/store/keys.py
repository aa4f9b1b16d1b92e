"""The Redis keys of the BSF. docs/internals/keys.md says what each holds."""

from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.store.patterns.lease import LIVE_PREFIX

TAG = "bsf"

BUCKETS = b"nf:b:"
"""Followed by the kind of binding, a colon and the digest of a term."""
SUBSCRIBERS = BUCKETS + b"sub:"
"""Buckets of hints: the subscriptions to each SUPI."""
LENGTHS = {terms.IPV4: b"nf:bsf:lengths:4", terms.IPV6: b"nf:bsf:lengths:6"}
"""The prefix lengths ever indexed, which a longest-prefix match must probe."""
LENGTH_COPIES = {family: LIVE_PREFIX + key[3:] + b":" for family, key in LENGTHS.items()}
"""Followed by a number; see `lengths`."""

COUNTS = b"nf:{bsf}:counts"
SUBNET_COUNTS = b"nf:{bsf}:subnet-counts"
"""How many of the bindings ever added are known to have the terms of their /64s."""
SUBSCRIPTIONS = b"nf:{bsf}:subscriptions"
EXPIRIES = b"nf:{bsf}:expiries"
RECHECKS = b"nf:{bsf}:rechecks"
RESTARTS = b"nf:{bsf}:restarts"
SUPERSEDED = b"nf:{bsf}:superseded"
"""The starts of PCFs that are over, though they are dated after those in `RESTARTS`."""
CLEANUPS = {
    "restart": b"nf:{bsf}:cleanup:restart",
    "superseded": b"nf:{bsf}:cleanup:superseded",
    "gone": b"nf:{bsf}:cleanup:gone",
}
WRITERS = LIVE_PREFIX + b"bsf-writers"
"""An entry for each worker that may be changing bindings; see `procedures.rechecks`."""
SWEPT = LIVE_PREFIX + b"bsf-swept"
SWEEP_WANTED = LIVE_PREFIX + b"bsf-sweep-wanted"
CORRECTIONS = LIVE_PREFIX + b"{bsf}:doubts"
"""Events that subscribers may have been told of, and that the store may since have lost."""


def subscribers_key(supi: str) -> bytes:
    return SUBSCRIBERS + digest(terms.supi(supi))
