"""Mixed traffic under faults, and a check that nothing acknowledged was lost.

Redis has the advised settings. Two replicas stand behind a round-robin balancer, beside two
notifiers. Consumers create, change and delete bindings, PFDs, BDT policies and Rx sessions, and
subscribers follow them. Each resource is read before and after every change, and again at the end.

A resource whose write got 503 or no answer may be in either state. It is not changed again, since
that write may still take effect for a minute. During a restore, a resource must be as it was before
or as the backup has it. Without `wait_replicas`, Redis also lacks `min-replicas-to-write`, and the
harness finds lost writes, as it should.

`voice` adds calls, `steady` the peers that never retry, and `sites` three distant sites. The tests
in `tests/loadtest` plant the damage for each finding, and see it found.
"""
