"""Choosing a leader: the replica that keeps its site's profiles at the NRF and watches the PCFs.

A replica leads while it holds a lease in the store. While the store is down, every replica that has
read it before acts as the leader, so that the heartbeats go on.
"""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, NoReturn

from nf.nrf.registration import BEATS_PER_TIMER
from nf.nrf.sites import suffix
from nf.nrf.state import Identity, ProfileState, read_state
from nf.store.client import Store
from nf.store.data_loss import recovered_at
from nf.store.errors import StoreError
from nf.store.patterns.lease import Lease

_TICK = 0.25
_SHORTEST_LEASE = 0.6
_LONGEST_LEASE = 5.0


@dataclass(frozen=True, slots=True)
class LeaderInputs:
    """What the leader reads from the store before it starts its work.

    The work is restarted when any field other than `profiles` changes.
    """

    instance_ids: dict[str, str]
    withdrawn: bool
    recovered: float
    profiles: dict[str, ProfileState] = field(compare=False)


class Leadership:
    """Competes for the lease, and runs `work` for as long as this replica is the leader."""

    def __init__(
        self,
        store: Store,
        identity: Identity,
        heartbeat: int,
        work: Callable[[LeaderInputs], Coroutine[Any, Any, None]],
    ) -> None:
        self._store = store
        self._identity = identity
        self._heartbeat = heartbeat
        self._work = work
        self._lease = Lease(store, "nrf" + suffix(identity.site))
        self._latest: LeaderInputs | None = None

    async def run(self) -> NoReturn:
        try:
            inputs = await self._read_inputs()
            while True:
                async with asyncio.TaskGroup() as group:
                    task = group.create_task(self._work(inputs)) if inputs else None
                    inputs = await self._next_change(inputs)
                    if task:
                        task.cancel()
        finally:
            await self._lease.release()

    async def _next_change(self, current: LeaderInputs | None) -> LeaderInputs | None:
        while True:
            await asyncio.sleep(_TICK)
            if (inputs := await self._read_inputs()) != current:
                return inputs

    async def _read_inputs(self) -> LeaderInputs | None:
        """Reads the inputs, and takes or renews the lease. Returns None if another replica leads.

        If the store fails, this returns the inputs that were last read, whoever held the lease.
        """
        try:
            ids = await self._identity.refresh()
            state = await read_state(self._store, self._identity.site)
            # Just after the store has lost its data the time is missing, so we keep the last one.
            recovered = await recovered_at(self._store) or (
                self._latest.recovered if self._latest else 0
            )
            profiles = {profile.nf_type: profile for profile in state.profiles}
            self._latest = LeaderInputs(ids, state.withdrawn, recovered, profiles)
            granted = [profile.heartbeat for profile in state.profiles if profile.heartbeat]
            timer = min(granted, default=self._heartbeat)
            seconds = min(max(timer / BEATS_PER_TIMER, _SHORTEST_LEASE), _LONGEST_LEASE)
            return self._latest if await self._lease.hold(seconds) else None
        except StoreError:
            # Nobody can hold the lease, so everybody acts. A heartbeat too many does no harm,
            # whereas peers cope worse with having no BSF than with a prompt 503.
            return self._latest
