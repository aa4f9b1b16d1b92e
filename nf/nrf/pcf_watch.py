"""Finding the PCFs that have left the NRF for good (TS 29.521 clause 4.2.2.2).

A PCF is watched only once the NRF has listed it. It counts as missing only when the NRF answers 404
for it, and never because the NRF cannot be reached. Each site watches by itself, since each may
have an NRF of its own. A PCF that another site's NRF lists has moved there, and has not left.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import NoReturn

import msgspec

from nf.base.clock import time
from nf.nrf import metrics
from nf.nrf.client import NrfError
from nf.nrf.management import Management
from nf.nrf.registration import Registration
from nf.nrf.sites import key_at
from nf.nrf.state import Identity, read_state
from nf.nrf.subscription import Subscription
from nf.store.client import Store
from nf.store.commands import pairs
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

PcfGone = Callable[[str, float], Awaitable[object]]
"""Takes a `pcfId` and a steady time, and has that PCF's bindings from before that time removed."""

_PCFS = b"nf:{nrf}:pcfs"
"""A hash of each watched PCF's id -> its `_Pcf` as JSON."""
_LAST_FAILURE = b"nf:{nrf}:doubted"
"""The steady time at which a check last failed."""
LONGEST_PAUSE = 30.0
"""The most seconds between two checks of the PCFs."""
SHORTEST_PAUSE = 1.0
"""Seconds between two looks for a notification, which brings the next check forward."""


class _Pcf(msgspec.Struct, rename="camel"):
    missing_since: float = 0


class PcfWatch:
    """Checks the PCFs at the NRF, and calls `pcf_gone` for one that stays away `grace` seconds."""

    def __init__(
        self,
        store: Store,
        nrf: Management,
        identity: Identity,
        api_root: str,
        grace: float,
        pcf_gone: PcfGone,
    ) -> None:
        """`api_root` is where the NRF can notify us. If it is empty, the watch only polls."""
        self.subscription = Subscription(store, nrf, identity.site)
        self._identity = identity
        self._pcfs = key_at(identity.site, _PCFS)
        self._last_failure = key_at(identity.site, _LAST_FAILURE)
        self._store = store
        self._nrf = nrf
        self._api_root = api_root
        self._grace = grace
        self._pcf_gone = pcf_gone
        self._failing: set[str] = set()

    async def run(self, bsf: Registration) -> NoReturn:
        """Checks the PCFs at intervals, and sooner after a notification from the NRF.

        A lost notification therefore only delays a check.
        """
        pause, due, since = min(self._grace / 4, LONGEST_PAUSE), 0.0, 0.0
        while True:
            await asyncio.sleep(min(pause, SHORTEST_PAUSE))
            with contextlib.suppress(StoreError):
                prompted = await self.subscription.take_notification() or since != bsf.state.since
                if bsf.state.since and (prompted or monotonic() >= due):
                    due, since = monotonic() + pause, bsf.state.since
                    if self._api_root:
                        subscribing = self.subscription.ensure(bsf.state, self._api_root)
                        await self._try("subscribe to PCF status", subscribing)
                    if not await self._try("read PCF status", self._check(bsf)):
                        await self._store.write("SET", self._last_failure, repr(time()))

    async def refresh_gauges(self) -> None:
        known = await self._known()
        missing = sum(1 for pcf in known.values() if pcf.missing_since)
        metrics.PCFS.labels("registered").set(len(known) - missing)
        metrics.PCFS.labels("missing").set(missing)

    async def _check(self, bsf: Registration) -> None:
        known, listing = await self._known(), await self._nrf.instances("PCF")
        self._report("understand the list of PCFs", listing.problem)
        present = listing.ids - await self._identity.everywhere("PCF")
        # A list may be only a page of the whole.
        present |= {pcf_id for pcf_id in known.keys() - present if await self._nrf.knows(pcf_id)}
        for pcf_id in present:
            if known.get(pcf_id) != _Pcf():
                await self._note(pcf_id, _Pcf())
        if not (absent := known.keys() - present):
            return
        if not await self._nrf.knows(bsf.state.instance_id):
            raise NrfError("the NRF does not know us either")
        # After the NRF was away, or forgot us, every PCF has the whole period to come back.
        failed_at = float(await self._store.read("GET", self._last_failure) or 0)
        trusted_since = max(bsf.state.since, failed_at)
        for pcf_id in absent:
            missing_since = known[pcf_id].missing_since
            if not missing_since:
                log.info("a PCF is missing from the NRF", extra={"pcf_id": pcf_id})
                await self._note(pcf_id, _Pcf(missing_since=time()))
            elif time() >= max(missing_since, trusted_since) + self._grace:
                if await self._is_listed_elsewhere(pcf_id):
                    continue
                await self._pcf_gone(pcf_id, missing_since)
                await self._store.write("HDEL", self._pcfs, pcf_id)
                metrics.PCFS_GONE.inc()
                log.warning("a PCF stayed away; removing its bindings", extra={"pcf_id": pcf_id})

    async def _is_listed_elsewhere(self, pcf_id: str) -> bool:
        """Whether another site finds the PCF at its NRF. Only a site that is registered counts."""
        for profile in (await read_state(self._store)).profiles:
            if profile.nf_type == "BSF" and profile.registered:
                seen = await self._store.read("HGET", key_at(profile.site, _PCFS), pcf_id)
                if seen and not msgspec.json.decode(seen, type=_Pcf).missing_since:
                    return True
        return False

    async def _known(self) -> dict[str, _Pcf]:
        stored = pairs(await self._store.read("HGETALL", self._pcfs))
        return {
            name.decode(): msgspec.json.decode(value, type=_Pcf) for name, value in stored.items()
        }

    async def _note(self, pcf_id: str, pcf: _Pcf) -> None:
        await self._store.write("HSET", self._pcfs, pcf_id, msgspec.json.encode(pcf))

    async def _try(self, what: str, work: Awaitable[None]) -> bool:
        try:
            await work
        except NrfError as error:
            self._report(what, str(error))
            return False
        self._report(what, "")
        return True

    def _report(self, what: str, problem: str) -> None:
        """Logs a problem, unless `what` failed last time too. An empty `problem` means success."""
        if not problem:
            self._failing.discard(what)
        elif what not in self._failing:
            self._failing.add(what)
            log.warning("cannot %s at the NRF", what, extra={"reason": problem})
