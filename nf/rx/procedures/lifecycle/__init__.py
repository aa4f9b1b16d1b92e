"""Seeing to it that every session ends at both its peers. `nf.rx.rules.lifecycle` has the rules.

`book` changes a session's state in the store. Each worker records what it sees, by `endings` and
`witness`. One worker is the `keeper`, which runs `checks`, `audit`, `duties` and `sweep`.

A proxied call costs no further trip to Redis for this. Its route is live from the start, and
nothing confirms it. If its worker dies before the answer, the P-CSCF is asked.
"""
