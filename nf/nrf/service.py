"""The service that a replica runs if an NRF is configured: registration, and watching PCFs."""

import asyncio
import functools
import logging
from collections.abc import Sequence
from typing import Any

from nf.base.errors import UserError
from nf.nrf import metrics
from nf.nrf.address import PortAddress
from nf.nrf.client import NrfClient, NrfError
from nf.nrf.leadership import LeaderInputs, Leadership
from nf.nrf.management import Management
from nf.nrf.pcf_watch import PcfGone, PcfWatch
from nf.nrf.profile import build_profile
from nf.nrf.registration import Registration
from nf.nrf.settings import NrfSettings
from nf.nrf.state import OWN_TYPES, ProfileState, read_state, set_withdrawn
from nf.nrf.subscription import Subscription
from nf.ops.component import Component
from nf.sbi.routing import Api
from nf.security.tokens import OAuth2Settings
from nf.store.client import Store

log = logging.getLogger(__name__)


class NrfService:
    """Our dealings with the NRF.

    It builds the background jobs, deregisters for the operator, and looks up a caller's NF type.
    """

    def __init__(
        self,
        settings: NrfSettings,
        store: Store,
        nrf_client: NrfClient,
        *,
        oauth2: OAuth2Settings,
        apis: Sequence[Api],
        api_root: str,
        pcf_gone: PcfGone,
    ) -> None:
        self._settings = settings
        self._store = store
        self._identity = nrf_client.identity
        self._site = nrf_client.identity.site
        self._apis = apis
        self._nf_types = sorted({api.nf_type for api in apis if api.nf_type})
        self._api_root = api_root
        self._address = PortAddress(api_root)
        self._checks_tokens = bool(oauth2.public_key_file)
        self._nrf = {
            t: Management(nrf_client, t, fetch_tokens=oauth2.fetch_tokens) for t in OWN_TYPES
        }
        self._nrf_answers = True
        # At free5GC's NRF, a callback that fails can make another NF's registration fail.
        self._subscribes = settings.watch_pcfs and settings.dialect != "free5gc"
        self._watch = None
        if settings.watch_pcfs:
            if "BSF" not in self._nf_types:
                raise UserError("nrf.watch_pcfs needs bsf.enabled")
            callback_root = api_root if self._subscribes else ""
            self._watch = PcfWatch(
                store, self._nrf["BSF"], self._identity, callback_root, settings.pcf_grace, pcf_gone
            )

    def component(self) -> Component:
        return Component(
            apis=[self._watch.subscription.callback] if self._watch else [],
            jobs=[self._address.follow, self._run_leadership],
            gauges=[self._refresh_gauges],
        )

    async def withdraw(self, *, dry_run: bool) -> dict[str, str]:
        """Deregisters every site's profiles, and returns their ids by label. Raises NrfError."""
        ours = await self._identity.refresh(propose=not dry_run)
        state = await read_state(self._store)
        own = [ProfileState(t, ours[t], site=self._site) for t in self._nf_types if t in ours]
        profiles = {profile.label: profile for profile in (*own, *state.profiles)}
        ids = {label: profile.instance_id for label, profile in profiles.items()}
        if dry_run:
            return ids
        sites = {self._site, *(profile.site for profile in state.profiles)}
        await set_withdrawn(self._store, True)
        await asyncio.gather(
            *(Subscription(self._store, self._nrf["BSF"], site).end() for site in sites),
            *(self._nrf[each.nf_type].deregister(each.instance_id) for each in profiles.values()),
        )
        return ids

    async def type_of(self, instance_id: str) -> str | None:
        """Another NF's type. It is "" if that NF is not registered, and None if the call fails."""
        try:
            nf_type = await self._nrf[self._nf_types[0]].type_of(instance_id)
        except NrfError as error:
            if self._nrf_answers:
                message = "cannot ask the NRF for a consumer's type"
                log.warning(message, extra={"reason": str(error)})
            self._nrf_answers = False
            return None
        self._nrf_answers = True
        return nf_type

    async def _run_leadership(self) -> None:
        await self._address.tried.wait()
        await Leadership(self._store, self._identity, self._settings.heartbeat, self._work).run()

    async def _work(self, inputs: LeaderInputs) -> None:
        async with asyncio.TaskGroup() as group:
            for nf_type in self._nf_types:
                profile = functools.partial(self._profile, nf_type, inputs)
                before = inputs.profiles.get(nf_type)
                ours = Registration(self._store, self._nrf[nf_type], profile, before, self._site)
                group.create_task(ours.run(withdrawn=inputs.withdrawn))
                if self._watch and nf_type == "BSF" and not inputs.withdrawn:
                    group.create_task(self._watch.run(ours))
                if nf_type == self._nf_types[0] and not self._subscribes:
                    unwanted = Subscription(self._store, self._nrf[nf_type], self._site)
                    group.create_task(unwanted.remove(ours))

    def _profile(self, nf_type: str, inputs: LeaderInputs) -> dict[str, Any]:
        return build_profile(
            nf_type,
            inputs.instance_ids[nf_type],
            self._settings,
            self._api_root,
            services=[api.name for api in self._apis if api.nf_type == nf_type],
            address=self._address.value,
            checks_tokens=self._checks_tokens,
            recovered=inputs.recovered,
            site=self._site,
        )

    async def _refresh_gauges(self) -> None:
        state = await read_state(self._store, self._site)
        registered = {profile.nf_type for profile in state.profiles if profile.registered}
        for nf_type in self._nf_types:
            metrics.REGISTERED.labels(nf_type).set(nf_type in registered)
        if self._watch:
            await self._watch.refresh_gauges()
