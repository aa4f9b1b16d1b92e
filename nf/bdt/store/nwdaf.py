"""What the replicas share in Redis about the subscription to an NWDAF."""

import secrets

from nf.bdt.store.keys import NWDAF
from nf.store.client import Store


class NwdafStore:
    """Keeps the subscription's URI, and the secret in the URI of our callback."""

    def __init__(self, store: Store) -> None:
        self._store = store

    async def secret(self) -> bytes:
        """The callback's secret; empty until it is made."""
        return await self._store.read("HGET", NWDAF, "secret") or b""

    async def ensure_secret(self) -> bytes:
        if not (secret := await self.secret()):
            await self._store.write("HSETNX", NWDAF, "secret", secrets.token_hex(32))
            secret = await self.secret()
        return secret

    async def subscription(self) -> str:
        """The subscription's URI; empty if there is none."""
        return (await self._store.read("HGET", NWDAF, "subscription") or b"").decode()

    async def set_subscription(self, uri: str) -> None:
        await self._store.write("HSET", NWDAF, "subscription", uri)
