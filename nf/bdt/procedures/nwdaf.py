"""The subscription to an NWDAF (Nnwdaf_EventsSubscription), and what its reports change."""

import asyncio
import contextlib
import hmac
import logging
import re
import time
from collections.abc import Sequence
from typing import NoReturn

import msgspec

from nf.bdt import metrics
from nf.bdt.rules.analytics import Events, apply_reports, reports, subscription
from nf.bdt.rules.policy import next_second
from nf.bdt.settings import BdtSettings
from nf.bdt.store.conditions import ConditionsStore, retrying
from nf.bdt.store.nwdaf import NwdafStore
from nf.http.client import Client, ClientError, Credentials
from nf.sbi.body import decode
from nf.sbi.message import JSON_HEADERS, Response
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.patterns.lease import Lease

log = logging.getLogger(__name__)

CALLBACK_ROOT = "/callbacks/v1/nwdaf"

_SERVICE = "nnwdaf-eventssubscription"
_SUBSCRIPTION_ID = re.compile(rb"/subscriptions/([A-Za-z0-9_~%:@=+-][A-Za-z0-9._~%:@=+-]*)/?\Z")
# Longer than the three requests that one round may make, each with its token.
_LEASE_SECONDS = 30.0
_POLL_SECONDS = 1.0


class NwdafSubscription:
    """Keeps the cluster's one NWDAF subscription, and turns its reports into degradations."""

    def __init__(
        self,
        settings: BdtSettings,
        store: Store,
        conditions: ConditionsStore,
        *,
        client: Client,
        credentials: Credentials,
        api_root: str,
    ) -> None:
        self._settings = settings
        self._stored = NwdafStore(store)
        self._conditions = conditions
        self._client = client
        self._credentials = credentials
        self._callback_root = api_root + CALLBACK_ROOT
        self._collection = f"{settings.nwdaf_url.rstrip('/')}/{_SERVICE}/v1/subscriptions"
        self._lease = Lease(store, "bdt-nwdaf")

    async def has_secret(self, secret: str) -> bool:
        return hmac.compare_digest(secret.encode(), await self._stored.secret())

    async def apply(self, events: Sequence[Events]) -> None:
        """Adds, shortens or removes the NWDAF's degradations, as these analytics say."""
        now, factor = next_second(), self._settings.nwdaf_capacity_factor
        news = reports(events, self._settings, now)

        async def attempt() -> None:
            conditions = await self._conditions.current()
            old = {each.id: each for each in conditions.degradations if each.source == "nwdaf"}
            new = {each.id: each for each in apply_reports([*old.values()], news, factor, now)}
            await self._conditions.degrade(
                add=[each for each in new.values() if each.id not in old],
                remove=list(old.keys() - new.keys()),
                based_on=conditions,
            )

        if news:
            await retrying(attempt)
        for report in news:
            metrics.NWDAF_REPORTS.labels("degraded" if report.degraded else "healthy").inc()

    async def keep(self) -> NoReturn:
        """Makes and renews the subscription while this replica has the lease.

        The subscription outlives the replica, and the next holder of the lease takes it over.
        """
        refresh = self._settings.nwdaf_refresh
        sent, due, failures = dict[str, object](), 0.0, 0
        try:
            while True:
                if await self._lease.hold(_LEASE_SECONDS):
                    plan = (await self._conditions.current()).plan
                    secret = (await self._stored.ensure_secret()).decode()
                    wanted = subscription(self._settings, plan, f"{self._callback_root}/{secret}")
                    if wanted != sent or time.monotonic() >= due:
                        failures = 0 if await self._try(wanted, failures) else failures + 1
                        pause = min(refresh, 2 ** min(failures - 1, 10)) if failures else refresh
                        sent, due = wanted, time.monotonic() + pause
                await asyncio.sleep(min(_POLL_SECONDS, refresh))
        finally:
            await self._lease.release()

    async def _try(self, wanted: object, failures: int) -> bool:
        try:
            reply = await self._subscribe(msgspec.json.encode(wanted))
            if reply.body:
                await self.apply([decode(reply.body, Events)])
        except (ClientError, Problem) as error:
            metrics.NWDAF_REQUESTS.labels("failed").inc()
            if not failures:
                log.warning("the NWDAF subscription failed", extra={"reason": str(error)})
            return False
        metrics.NWDAF_REQUESTS.labels("ok").inc()
        return True

    async def _subscribe(self, body: bytes) -> Response:
        uri = await self._stored.subscription()
        if uri.startswith(f"{self._collection}/"):
            reply = await self._call("PUT", uri, body)
            if reply.status != 404:
                return _accepted(reply, 200, 204)
        elif uri:
            with contextlib.suppress(ClientError):  # The NWDAF that we used before may be gone.
                await self._call("DELETE", uri)
        reply = _accepted(await self._call("POST", self._collection, body), 201)
        # Only the id is taken, so that our token goes nowhere but to the configured NWDAF.
        if not (match := _SUBSCRIPTION_ID.search(reply.header(b"location") or b"")):
            raise ClientError("the NWDAF's answer has no Location of a subscription")
        uri = f"{self._collection}/{match[1].decode()}"
        await self._stored.set_subscription(uri)
        log.info("subscribed to the NWDAF's network performance analytics")
        return reply

    async def _call(self, method: str, uri: str, body: bytes = b"") -> Response:
        headers = (*(JSON_HEADERS if body else ()), *await self._credentials("NWDAF", _SERVICE))
        return await self._client.request(method, uri, headers=headers, body=body)


def _accepted(reply: Response, *statuses: int) -> Response:
    if reply.status not in statuses:
        raise ClientError(f"the NWDAF answered with status {reply.status}")
    return reply
