"""Our subscription to PCF status (TS 29.510 clauses 5.2.2.5 to 5.2.2.7), and its callback.

Anybody can call the callback, so we trust nothing in a notification. It only makes us ask the NRF.
"""

import asyncio
import contextlib
import logging
from time import time

import msgspec

from nf.nrf.client import NrfError
from nf.nrf.management import Management
from nf.nrf.registration import Registration
from nf.nrf.sites import key_at
from nf.nrf.state import LIVE, ProfileState
from nf.sbi.body import decode
from nf.sbi.message import NO_CONTENT, Request, Response
from nf.sbi.routing import Api, Route
from nf.sbi.types import Model, Uri, format_time, parse_date_time
from nf.store.client import Store
from nf.store.errors import StoreError

log = logging.getLogger(__name__)

_ROOT = "/nnrf-callback/v1"
_PATH = "/pcf-status"
_RECORD = LIVE + b"subscription"
_NOTIFIED = LIVE + b"news"
_VALIDITY = 86400
RETRY_PAUSE = 2.0
"""Seconds between two attempts to remove a subscription that is no longer wanted."""


class _NotificationData(Model):
    event: str
    nf_instance_uri: Uri


class _Record(msgspec.Struct, rename="camel"):
    subscription_id: str
    since: float
    """When our BSF registered. An NRF that loses that registration loses the subscription too."""
    renewal: float


class Subscription:
    """Makes, renews and ends the subscription, whose id a site's replicas share in the store."""

    def __init__(self, store: Store, nrf: Management, site: str) -> None:
        self._store = store
        self._record, self._notified = key_at(site, _RECORD), key_at(site, _NOTIFIED)
        self._nrf = nrf
        self.callback = Api("nrf", _ROOT, [Route("POST", _PATH, "pcf_status", self._receive)])

    async def take_notification(self) -> bool:
        """Whether the callback has been called since this was last asked."""
        return bool(await self._store.write("DEL", self._notified))

    async def ensure(self, bsf: ProfileState, api_root: str) -> None:
        """Subscribes, unless the stored subscription is still current.

        To renew, it makes a new subscription and deletes the old one, which all NRFs handle alike.
        """
        old = await self._read()
        if old and old.since == bsf.since and time() < old.renewal:
            return
        now = int(time())
        granted = await self._nrf.subscribe(
            {
                "nfStatusNotificationUri": f"{api_root}{_ROOT}{_PATH}",
                "reqNfInstanceId": bsf.instance_id,
                "reqNfType": "BSF",
                "subscrCond": {"nfType": "PCF"},
                "reqNotifEvents": ["NF_REGISTERED", "NF_DEREGISTERED"],
                "validityTime": format_time(now + _VALIDITY),
            }
        )
        try:
            validity = parse_date_time(granted.validity_time).timestamp() - now
        except ValueError:
            validity = _VALIDITY
        record = _Record(granted.subscription_id, bsf.since, now + validity / 2)
        await self._store.write("SET", self._record, msgspec.json.encode(record))
        if old and old.subscription_id != record.subscription_id:
            await self._drop(old)

    async def end(self) -> None:
        """Unsubscribes at the NRF, but keeps the subscription's record in the store.

        Without the record, a leader that has not yet seen the withdrawal would subscribe again.
        """
        if old := await self._read():
            await self._drop(old)

    async def remove(self, ours: Registration) -> None:
        """Removes the subscription and its record, once the settings no longer call for one.

        It retries until that succeeds, because free5GC would keep the subscription for ever.
        """
        warned = False
        while True:
            try:
                if not (old := await self._read()):
                    return
                # An NRF may give a token only to a registered NF.
                if ours.state.registered:
                    await self._nrf.unsubscribe(old.subscription_id)
                    await self._store.write("DEL", self._record)
                    log.info("removed our subscription to PCF status at the NRF")
                    return
            except (NrfError, StoreError) as error:
                if isinstance(error, NrfError) and not warned:
                    message = "cannot remove our subscription at the NRF; retrying"
                    log.warning(message, extra={"reason": str(error)})
                    warned = True
            await asyncio.sleep(RETRY_PAUSE)

    async def _drop(self, record: _Record) -> None:
        # A subscription that is left behind runs out by itself.
        with contextlib.suppress(NrfError):
            await self._nrf.unsubscribe(record.subscription_id)

    async def _read(self) -> _Record | None:
        stored = await self._store.read("GET", self._record)
        return msgspec.json.decode(stored, type=_Record) if stored else None

    async def _receive(self, request: Request) -> Response:
        decode(request.body, _NotificationData)
        await self._store.share("SET", self._notified, 1, "EX", 60, write=True)
        return NO_CONTENT
