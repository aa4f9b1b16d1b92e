"""The entries of the workers that may be changing bindings. `procedures.rechecks` explains them."""

from nf.bsf.rules.record import token
from nf.bsf.store.keys import WRITERS
from nf.store.client import Store
from nf.store.commands import pairs
from nf.store.patterns.hashes import delete_if
from nf.store.patterns.lease import Lease
from nf.store.servers.pipeline import Reply


class WriterStore:
    """Holds a name and a version for each worker. A live worker keeps changing its version."""

    def __init__(self, store: Store) -> None:
        self.lease = Lease(store, "bsf-writers")
        """Is held by the one supervisor that makes up for the abandoned entries."""
        self._store = store

    def renew(self, name: bytes) -> Reply:
        return self._store.write_even_if_full("HSET", WRITERS, name, token())

    def leave(self, name: bytes) -> None:
        self._store.post([("HDEL", WRITERS, name)])

    async def all(self) -> dict[bytes, bytes]:
        return pairs(await self._store.read("HGETALL", WRITERS))

    def remove(self, name: bytes, version: bytes) -> Reply:
        return delete_if(self._store, WRITERS, name, version)
