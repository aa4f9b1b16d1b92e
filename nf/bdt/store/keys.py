"""The Redis keys of BDT policy control. docs/internals/keys.md says what each holds."""

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "bdt"

POLICIES = b"nf:{bdt}:policies"
ENDS = b"nf:{bdt}:ends"
# The policies of AFs have their own keys. A replica of the first release would rewrite one
# without its owner, and warn the AF in a NEF's format.
AF_POLICIES = b"nf:{bdt}:af:policies"
AF_ENDS = b"nf:{bdt}:af:ends"
AF_INDEX = b"nf:{bdt}:af:index"
AF_OUTBOX = "bdt_af"
REQUESTS = b"nf:{bdt}:requests"
LEDGER = b"nf:{bdt}:ledger"
CONDITIONS = b"nf:{bdt}:conditions"
DEGRADATIONS = b"nf:{bdt}:degradations"
NWDAF = b"nf:{bdt}:nwdaf"
PLAN_LEASE = LIVE_PREFIX + b"{bdt}:plan"
REPLICA_PLANS = LIVE_PREFIX + b"{bdt}:roster"
