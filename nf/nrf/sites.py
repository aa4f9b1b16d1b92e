"""What keeps the registrations of several sites apart. The site without a name is the empty string.

Each site is an NF instance of its own, with its own leader, so its profiles lapse when it is lost.
"""

import hashlib
import uuid

from nf.base import clock
from nf.store.client import Store
from nf.store.patterns.lease import LIVE_PREFIX

_SITES = LIVE_PREFIX + b"{nrf}:sites"
"""A sorted set of the named sites, by when each last stored the state of a profile."""
_REMEMBERED_SECONDS = 86400


def suffix(site: str) -> str:
    """What a site adds to the name of a key or of a lease."""
    return site and f":{hashlib.sha256(site.encode()).hexdigest()[:16]}"


def key_at(site: str, key: bytes) -> bytes:
    return key + suffix(site).encode()


def id_at(site: str, stored_id: str) -> str:
    """A site's instance id, made from the one that the store keeps for an NF type."""
    return hashed_id(f"{stored_id} {site}") if site else stored_id


def hashed_id(text: str) -> str:
    return str(uuid.UUID(bytes=hashlib.sha256(text.encode()).digest()[:16], version=4))


def label(nf_type: str, site: str) -> str:
    """Names a profile for the operator."""
    return f"{nf_type} at {site}" if site else nf_type


async def note_site(store: Store, site: str) -> None:
    if site:
        now = int(clock.time())
        await store.write("ZADD", _SITES, now, site)
        await store.write("ZREMRANGEBYSCORE", _SITES, "-inf", now - _REMEMBERED_SECONDS)


async def known_sites(store: Store) -> list[str]:
    """The site without a name, and each other that has lately had a leader."""
    return ["", *sorted(site.decode() for site in await store.read("ZRANGE", _SITES, 0, -1))]
