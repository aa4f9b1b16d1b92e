"""What an NRF adds to a replica: registration, and the watch on PCFs."""

import asyncio
import functools
from collections.abc import Sequence
from typing import Any

from nf.base.errors import UserError
from nf.nrf import metrics
from nf.nrf.address import PortAddress
from nf.nrf.client import NrfClient
from nf.nrf.leadership import Leadership, Mandate
from nf.nrf.management import Management
from nf.nrf.pcf_watch import PcfGone, PcfWatch
from nf.nrf.profile import build_profile
from nf.nrf.registration import Registration
from nf.nrf.settings import NrfSettings
from nf.nrf.state import OWN_TYPES, read_state, set_withdrawn
from nf.nrf.subscription import Subscription
from nf.ops.component import Component
from nf.security.tokens import OAuth2Settings
from nf.store.client import Store


class Membership:
    def __init__(
        self,
        settings: NrfSettings,
        store: Store,
        nrf_client: NrfClient,
        *,
        oauth2: OAuth2Settings,
        nf_types: Sequence[str],
        api_root: str,
        pcf_gone: PcfGone,
    ) -> None:
        self._settings = settings
        self._store = store
        self._identity = nrf_client.identity
        self._nf_types = nf_types
        self._api_root = api_root
        self._address = PortAddress(api_root)
        self._checks_tokens = bool(oauth2.public_key_file)
        self._nrf = {
            t: Management(nrf_client, t, fetch_tokens=oauth2.fetch_tokens) for t in OWN_TYPES
        }
        self._watch = None
        if settings.watch_pcfs:
            if "BSF" not in nf_types:
                raise UserError("nrf.watch_pcfs needs bsf.enabled")
            self._watch = PcfWatch(store, self._nrf["BSF"], api_root, settings.pcf_grace, pcf_gone)

    def component(self) -> Component:
        return Component(
            apis=[self._watch.subscription.callback] if self._watch else [],
            jobs=[self._address.follow, self._stand_by],
            gauges=[self._refresh_gauges],
        )

    async def withdraw(self) -> dict[str, str]:
        """Returns the instance ids that the NRF no longer has, by NF type. Raises NrfError."""
        ours, state = await self._identity.refresh(), await read_state(self._store)
        ids = {nf_type: ours[nf_type] for nf_type in self._nf_types}
        ids |= {standing.nf_type: standing.instance_id for standing in state.profiles}
        await set_withdrawn(self._store, True)
        await asyncio.gather(
            Subscription(self._store, self._nrf["BSF"]).end(),
            *(self._nrf[nf_type].deregister(ids[nf_type]) for nf_type in ids),
        )
        return ids

    async def _stand_by(self) -> None:
        await self._address.tried.wait()
        await Leadership(self._store, self._identity, self._settings.heartbeat, self._work).run()

    async def _work(self, mandate: Mandate) -> None:
        async with asyncio.TaskGroup() as group:
            for nf_type in self._nf_types:
                profile = functools.partial(self._profile, nf_type, mandate.instance_ids[nf_type])
                before = mandate.standings.get(nf_type)
                ours = Registration(self._store, self._nrf[nf_type], profile, before)
                group.create_task(ours.keep_away() if mandate.withdrawn else ours.keep())
                if self._watch and nf_type == "BSF" and not mandate.withdrawn:
                    group.create_task(self._watch.run(ours, mandate.instance_ids["PCF"]))

    def _profile(self, nf_type: str, instance_id: str) -> dict[str, Any]:
        return build_profile(
            nf_type,
            instance_id,
            self._settings,
            self._api_root,
            address=self._address.value,
            checks_tokens=self._checks_tokens,
        )

    async def _refresh_gauges(self) -> None:
        registered = {s.nf_type for s in (await read_state(self._store)).profiles if s.registered}
        for nf_type in self._nf_types:
            metrics.REGISTERED.labels(nf_type).set(nf_type in registered)
        if self._watch:
            await self._watch.refresh_gauges()
