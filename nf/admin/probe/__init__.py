"""`nf probe`: proving the service from outside, as its peers would use it.

It finds the replicas by `nf.ops.listening`. It does not dial with a worker's clients, which retry,
fall back to HTTP/1.1 and announce their peers. A probe must say which address, name or step failed.
"""
