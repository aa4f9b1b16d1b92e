"""Every key of BDT policy control. docs/bdt.md says what each holds."""

from nf.store.patterns.lease import LIVE_PREFIX

TAG = "bdt"

POLICIES = b"nf:{bdt}:policies"
ENDS = b"nf:{bdt}:ends"
REQUESTS = b"nf:{bdt}:requests"
LEDGER = b"nf:{bdt}:ledger"
CONDITIONS = b"nf:{bdt}:conditions"
DEGRADATIONS = b"nf:{bdt}:degradations"
NWDAF = b"nf:{bdt}:nwdaf"
HOLD = LIVE_PREFIX + b"{bdt}:plan"
ROSTER = LIVE_PREFIX + b"{bdt}:roster"
