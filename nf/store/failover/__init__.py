"""Going on while a primary is away: knowing that it is, reading its replicas, holding writes.

A procedure meets these parts only after a command has raised `OutageError`, so the usual request
pays nothing for them. `outages` knows which primaries are away. `standby` reads their replicas,
which `freshness` dates. `held` runs a procedure again until the store takes it.

`nf.store.patterns.held_values` lets a call go on meanwhile, and `nf.http.holding` keeps the peer of
a held write waiting. Just after an outage, a primary may still lack what another process holds. So
a missing key is no proof while `Store.is_unsettled`.
"""
