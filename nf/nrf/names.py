"""What we call ourselves in `User-Agent` and `Server` (TS 29.500 clause 5.2.2.2)."""

import hashlib
import uuid

from nf.nrf.state import OWN_TYPES, Identity


class Names:
    """Each is an NF type, a hyphen and an instance id."""

    def __init__(self, identity: Identity, *, has_nrf: bool, address: str) -> None:
        """Without an NRF the store holds no ids, so one not configured comes from `address`."""
        self._identity = identity
        self._has_nrf = has_nrf
        self._derived = {nf_type: _derive(nf_type, address) for nf_type in OWN_TYPES}

    def now(self, nf_type: str) -> bytes:
        """Never waits: an error must be sent even if the store has yet to tell us our ids."""
        stand_in = "unknown" if self._has_nrf else self._derived[nf_type]
        return f"{nf_type}-{self._identity.known.get(nf_type, stand_in)}".encode()

    async def of(self, nf_type: str) -> bytes:
        if self._has_nrf:
            await self._identity.of(nf_type)
        return self.now(nf_type)


def _derive(nf_type: str, address: str) -> str:
    digest = hashlib.sha256(f"{nf_type} {address}".encode()).digest()
    return str(uuid.UUID(bytes=digest[:16], version=4))
