"""Redis, as the services use it. `client` sends their commands; `servers` finds where to.

The layout of the keys is the same on every topology, and every key begins with `nf:`. The key
`nf:format` holds the format version, and `usability` refuses a store with a higher one.

Keys under `nf:live:` describe running processes. A backup leaves them out, and a restore does not
erase them. This package has these:

- `mark:N`: the 64 indicator keys of `data_loss`, each with the Unix time at which it was made.
- `emptied`, `recovered`: the Unix time of the last loss, and the `recoveryTime` of our profiles.
- `clock`: the steady clock, in milliseconds. Its time to live tells when that was written.
- `lease:NAME`: the holder of a lease, and the milliseconds that it has asked for.
- `{GROUP}:until`, `{GROUP}:about`: when each process of a `Presence` runs out, and its description.
- `witness:{TAG}:ID`: the last stamp of one process's `RollbackDetector`.
- `restoring`: set while a restore runs. It builds large keys under `restore:`, for up to an hour.
- `spare`, `spare:*`: never kept. They are for commands that need some key on a given server.
"""
