"""The prefix lengths ever indexed, which a longest-prefix match must probe.

Every discovery by prefix needs them. So a cluster also keeps them in copies that lie evenly over
the slots, and which are read while the shard of the set itself is away.
"""

import asyncio
from collections.abc import Iterable
from typing import NoReturn

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.store.keys import LENGTH_COPIES, LENGTHS
from nf.store.client import Store
from nf.store.failover.standby import Standby
from nf.store.patterns.spread import spread_keys
from nf.store.servers.pipeline import Reply
from nf.store.steps import start, steps_of

_COPIES = {key: spread_keys(LENGTH_COPIES[family], 4) for family, key in LENGTHS.items()}
_WHOLE = b"whole"
"""The member which says that a copy also has the lengths that were indexed before it was made."""
_COPY_SECONDS = 2
# Discovery always probes a whole IPv4 address, so that length goes without saying.
_NOTES = {
    family + bytes([length]): ("SADD", LENGTHS[family], length)
    for family, longest in ((terms.IPV4, 31), (terms.IPV6, 128))
    for length in range(longest + 1)
}

Note = tuple[str, bytes, int]


class Lengths:
    """Adds to the sets of prefix lengths, reads them, and keeps their copies."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def notes(self, found_by: Iterable[Term]) -> list[Note]:
        """The commands that add the lengths of these prefixes."""
        notes = []
        for term in found_by:
            if note := _NOTES.get(term[:2]):
                notes.append(note)
                if self._store.topology.slots:
                    notes += [("SADD", copy, note[2]) for copy in _COPIES[note[1]]]
        return notes

    def read(self, key: bytes, source: Store | Standby) -> Reply:
        """The members of one of `LENGTHS`."""
        if self._store.outages.current and self._store.topology.slots and self._store.is_away(key):
            return start(steps_of(self._read_copies(key, source)))
        return source.share("SMEMBERS", key)

    async def keep_copying(self) -> NoReturn:
        """The background job that makes the copies, and adds what an older release has indexed."""
        store = self._store
        while True:
            await store.open()
            for key, copies in _COPIES.items() if store.topology.slots else ():
                members = await store.read("SMEMBERS", key)
                writes = (store.write("SADD", copy, _WHOLE, *members) for copy in copies)
                await asyncio.gather(*writes, return_exceptions=True)
            await asyncio.sleep(_COPY_SECONDS)

    async def _read_copies(self, key: bytes, source: Store | Standby) -> list[bytes]:
        reachable = (copy for copy in _COPIES[key] if not self._store.is_away(copy))
        copies = await asyncio.gather(*(source.share("SMEMBERS", each) for each in reachable))
        if _WHOLE in (members := {member for copy in copies for member in copy}):
            return sorted(members - {_WHOLE})
        return list(await source.share("SMEMBERS", key))
