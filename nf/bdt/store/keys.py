"""The Redis keys of BDT policy control.

All share one hash tag. So one script can change a policy, check its booking against the capacity
and update the ledger, and can refuse if the conditions have changed since a worker read them.
"""

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "bdt"

POLICIES = b"nf:{bdt}:policies"
"""A hash of the NEFs' policies by id, as JSON."""
ENDS = b"nf:{bdt}:ends"
"""A sorted set of those ids, by the end of their desired window."""
# The policies of AFs have their own keys. A replica of the first release would rewrite one
# without its owner, and warn the AF in a NEF's format.
AF_POLICIES = b"nf:{bdt}:af:policies"
AF_ENDS = b"nf:{bdt}:af:ends"
AF_INDEX = b"nf:{bdt}:af:index"
"""A sorted set of `OWNER/ID` for each policy of an AF. The owner is a digest of the `scsAsId`."""
AF_OUTBOX = "bdt_af"
REQUESTS = b"nf:{bdt}:requests"
"""A hash from the fingerprint of a request to the id of its policy."""
LEDGER = b"nf:{bdt}:ledger"
"""A hash from `AREA/DAY` to a Page (see rules/ledger.py), as MessagePack."""
CONDITIONS = b"nf:{bdt}:conditions"
"""A hash of the plan in force with its digests, and of what a ReviewState is read from."""
DEGRADATIONS = b"nf:{bdt}:degradations"
"""A hash of the degradations by id, as JSON."""
NWDAF = b"nf:{bdt}:nwdaf"
"""A hash of the URI of our subscription, and the secret of its callback."""
PLAN_LEASE = LIVE_PREFIX + b"{bdt}:plan"
"""The lease on the plan in force, a string that lua/replicas.lua describes."""
REPLICA_PLANS = LIVE_PREFIX + b"{bdt}:roster"
"""A hash of each running replica's ReplicaEntry, as JSON."""
