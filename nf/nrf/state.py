"""What the replicas share in the store about our registration.

That is the state of each profile, whether the operator has withdrawn them, and our instance ids.
The names that we give ourselves in HTTP headers are made from those ids.

A named site adds `sites.suffix` to each key of its registration, here and in the other modules. The
instance ids and the withdrawal are common to all sites.
"""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Mapping
from typing import get_args

import msgspec

from nf.nrf.settings import OwnType
from nf.nrf.sites import hashed_id, id_at, key_at, known_sites, label, note_site
from nf.store.client import Store
from nf.store.patterns.lease import LIVE_PREFIX

OWN_TYPES: tuple[str, ...] = get_args(OwnType)
LIVE = LIVE_PREFIX + b"{nrf}:"

_IDS = b"nf:{nrf}:instance-ids"
"""A hash of NF type -> instance id, from which a named site derives its own."""
_WITHDRAWN = LIVE + b"withdrawn"
_PROFILE_TTL_MS = 120_000


class ProfileState(msgspec.Struct, frozen=True, rename="camel"):
    """The state of one of our profiles at the NRF, as the leader last saw it."""

    nf_type: str
    instance_id: str
    digest: str = ""
    """The digest of the profile that the NRF was last given, or empty if the NRF has none."""
    heartbeat: int = 0
    """The `heartBeatTimer` that the NRF granted."""
    since: float = 0
    """When the NRF was given the profile, in steady time."""
    valid_for: float = 0
    """Seconds until the next heartbeat is overdue."""
    error: str = ""
    site: str = ""

    @property
    def label(self) -> str:
        return label(self.nf_type, self.site)

    @property
    def registered(self) -> bool:
        return self.valid_for > 0

    def later(self, seconds: float) -> "ProfileState":
        """This state as it will be after so many seconds without a heartbeat."""
        return msgspec.structs.replace(self, valid_for=max(0.0, self.valid_for - seconds))


class State(msgspec.Struct, frozen=True):
    """The state of our whole registration."""

    profiles: list[ProfileState]
    """This is empty when no replica has had an NRF to talk to for two minutes."""
    withdrawn: bool
    """True from `nf nrf deregister` until `nf nrf register`."""

    def clashes(self) -> list[list[str]]:
        """The labels of each group of registered profiles that overwrite each other at the NRF."""
        by_id = defaultdict(list)
        for profile in self.profiles:
            if profile.registered:
                by_id[profile.instance_id].append(profile.label)
        return [labels for labels in by_id.values() if len(labels) > 1]


async def read_state(store: Store, site: str | None = None) -> State:
    """The state of one site's registration, or else of every site's."""
    sites = await known_sites(store) if site is None else [site]
    keys = [_profile_key(nf_type, each) for each in sites for nf_type in OWN_TYPES]
    withdrawn, *replies = await asyncio.gather(
        store.read("EXISTS", _WITHDRAWN),
        *(store.read(command, key) for key in keys for command in ("GET", "PTTL")),
    )
    # A record's age comes from its time to live, so that the replicas' clocks need not agree.
    profiles = [
        msgspec.json.decode(record, type=ProfileState).later((_PROFILE_TTL_MS - left) / 1000)
        for record, left in zip(replies[::2], replies[1::2], strict=True)
        if record
    ]
    return State(profiles, bool(withdrawn))


async def write_profile_state(store: Store, profile: ProfileState) -> None:
    record = msgspec.json.encode(profile)
    key = _profile_key(profile.nf_type, profile.site)
    await note_site(store, profile.site)
    await store.write("SET", key, record, "PX", _PROFILE_TTL_MS)


async def set_withdrawn(store: Store, withdrawn: bool) -> bool:
    """Returns whether this call has changed it."""
    if withdrawn:
        return bool(await store.write("SET", _WITHDRAWN, 1, "NX"))
    return bool(await store.write("DEL", _WITHDRAWN))


def _profile_key(nf_type: str, site: str) -> bytes:
    """The key of a `ProfileState` as JSON, which expires."""
    return key_at(site, LIVE + b"standing:" + nf_type.encode())


class Identity:
    """Our site's instance ids by NF type: those configured, and for the rest from the store."""

    def __init__(self, store: Store, configured: Mapping[OwnType, str], site: str = "") -> None:
        self._store = store
        self._stored: dict[str, str] = {}
        self.site = site
        self.configured = {str(nf_type): value.lower() for nf_type, value in configured.items()}
        self.known = dict(self.configured)

    async def of(self, nf_type: str) -> str:
        return self.known.get(nf_type) or (await self.refresh())[nf_type]

    async def refresh(self, *, propose: bool = True) -> dict[str, str]:
        """Reads the ids from the store. With `propose`, a missing id is created and stored."""
        stored = await self._store.read("HMGET", _IDS, *OWN_TYPES)
        for nf_type, value in zip(OWN_TYPES, stored, strict=True):
            if nf_type not in self.configured and (value or propose):
                self._stored[nf_type] = (value or await self._propose(nf_type)).decode()
                self.known[nf_type] = id_at(self.site, self._stored[nf_type])
        return dict(self.known)

    async def everywhere(self, nf_type: str) -> set[str]:
        """The ids that all our sites may have at the NRF as this NF type."""
        ids = {
            p.instance_id for p in (await read_state(self._store)).profiles if p.nf_type == nf_type
        }
        if stored := self._stored.get(nf_type):
            ids |= {id_at(site, stored) for site in await known_sites(self._store)}
        return ids | {await self.of(nf_type)}

    async def _propose(self, nf_type: str) -> bytes:
        # A store that has lost its data gets back the id that we knew.
        proposal = self._stored.get(nf_type) or str(uuid.uuid4())
        await self._store.write("HSETNX", _IDS, nf_type, proposal)
        return await self._store.read("HGET", _IDS, nf_type) or proposal.encode()


class Names:
    """What we call ourselves in `User-Agent` and `Server` (TS 29.500 clause 5.2.2.2).

    A name is an NF type, a hyphen and an instance id.
    """

    def __init__(self, identity: Identity, *, has_nrf: bool, address: str) -> None:
        """Without an NRF, an instance id that is not configured is a hash of our `address`."""
        self._identity = identity
        self._has_nrf = has_nrf
        self._derived = {nf_type: hashed_id(f"{nf_type} {address}") for nf_type in OWN_TYPES}

    def now(self, nf_type: str) -> bytes:
        """Our name as this NF type, with "unknown" for an id that has not been read yet.

        This never waits for the store, because an error response must be sent even without it.
        """
        stand_in = "unknown" if self._has_nrf else self._derived[nf_type]
        return f"{nf_type}-{self._identity.known.get(nf_type, stand_in)}".encode()

    async def of(self, nf_type: str) -> bytes:
        if self._has_nrf:
            await self._identity.of(nf_type)
        return self.now(nf_type)
