"""Keeping one profile at the NRF (TS 29.510 clauses 5.2.2.2 to 5.2.2.4)."""

import asyncio
import contextlib
import hashlib
import logging
from collections.abc import Callable
from time import monotonic
from typing import Any, NoReturn

import msgspec
from msgspec.structs import replace

from nf.base.clock import time
from nf.nrf.client import NrfError
from nf.nrf.management import Management
from nf.nrf.state import ProfileState, write_profile_state
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

# One heartbeat can be lost, or its sender can die, and the next still comes in time.
BEATS_PER_TIMER = 3

_LONGEST_PAUSE = 20.0
_RETRY_PAUSE = 2.0
# An NRF that does not know us may refuse us a token before it can say 404.
_FORGOTTEN = (401, 404)
_WITHDRAWN = "withdrawn by `nf nrf deregister`, until `nf nrf register`"


class Registration:
    """Registers one of our profiles, sends its heartbeats, and stores how that went."""

    def __init__(
        self,
        store: Store,
        nrf: Management,
        profile: Callable[[], dict[str, Any]],
        before: ProfileState | None,
        site: str,
    ) -> None:
        """`before` is the profile's state as the previous leader stored it, if there is one."""
        self._store = store
        self._nrf = nrf
        self._profile = profile
        first = profile()
        self._proposed_timer: int = first["heartBeatTimer"]
        self._blank = ProfileState(first["nfType"], first["nfInstanceId"], site=site)
        self.state = before if before and before.digest == _digest(first) else self._blank

    async def run(self, *, withdrawn: bool) -> NoReturn:
        """Keeps the profile registered, or deregistered if the operator has `withdrawn` it."""
        step = self._withdraw if withdrawn else self._renew
        reported = monotonic()
        while True:
            started, failed = monotonic(), False
            try:
                self.state = await step()
            except NrfError as error:
                if not self.state.error:
                    self._log(logging.WARNING, "a call to the NRF failed; retrying", str(error))
                aged = self.state.later(monotonic() - reported)
                self.state, failed = replace(aged, error=str(error)), True
            reported = monotonic()
            with contextlib.suppress(StoreError):
                await write_profile_state(self._store, self.state)
            timer = self.state.heartbeat or self._proposed_timer
            pause = min(timer / BEATS_PER_TIMER, _RETRY_PAUSE if failed else _LONGEST_PAUSE)
            await asyncio.sleep(started + pause - monotonic())

    async def _renew(self) -> ProfileState:
        """Sends a heartbeat, or registers the profile if the NRF does not have it as it is now."""
        profile = self._profile()
        digest = _digest(profile)
        if self.state.digest == digest:
            try:
                timer = await self._nrf.heartbeat(self.state.instance_id)
            except NrfError as error:
                if error.status not in _FORGOTTEN:
                    raise
                self._log(logging.WARNING, "the NRF does not take our heartbeat", str(error))
                self.state = self._blank
            else:
                if self.state.error:
                    self._log(logging.INFO, "the NRF answers again")
                timer = timer or self.state.heartbeat
                return replace(self.state, heartbeat=timer, valid_for=timer, error="")
        timer = await self._nrf.register(profile) or self._proposed_timer
        self._log(logging.INFO, "registered with the NRF")
        return replace(self._blank, digest=digest, heartbeat=timer, since=time(), valid_for=timer)

    async def _withdraw(self) -> ProfileState:
        """Deregisters the profile, once.

        `nf nrf deregister` has done so too, but our registration may have reached the NRF after it.
        """
        if self.state.error != _WITHDRAWN:
            try:
                await self._nrf.deregister(self.state.instance_id)
            except NrfError as error:
                if error.status not in _FORGOTTEN:
                    raise
            self._log(logging.WARNING, "not registered with the NRF", _WITHDRAWN)
        return replace(self._blank, error=_WITHDRAWN)

    def _log(self, level: int, message: str, reason: str = "") -> None:
        fields = {"nf_type": self._blank.nf_type, "instance_id": self._blank.instance_id}
        log.log(level, message, extra={**fields, "reason": reason} if reason else fields)


def _digest(profile: dict[str, Any]) -> str:
    return hashlib.sha256(msgspec.json.encode(profile)).hexdigest()
