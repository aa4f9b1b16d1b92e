"""Puts BDT policy control together from its store, procedures, APIs and background jobs."""

import functools

from nf.base.errors import UserError
from nf.bdt.api.northbound import Northbound
from nf.bdt.api.sbi import PolicyControl, callback_api
from nf.bdt.procedures.degradations import Degradations
from nf.bdt.procedures.expiry import expire
from nf.bdt.procedures.load import Capacity
from nf.bdt.procedures.negotiation import Negotiator
from nf.bdt.procedures.notifications import WarningProducer
from nf.bdt.procedures.nwdaf import NwdafSubscription
from nf.bdt.procedures.plan import PlanInForce, PlanSharing
from nf.bdt.procedures.policies import Policies
from nf.bdt.procedures.review import Review
from nf.bdt.procedures.status import BdtStatus
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import LEDGER
from nf.bdt.store.policies import BdtStore
from nf.http.client import Client, Credentials
from nf.notifier.guard import Guard
from nf.ops.component import Component, Job
from nf.sbi.routing import confirming
from nf.store.client import Store
from nf.store.patterns.lease import Lease


class Bdt:
    """The BDT procedures, which the APIs, the background jobs and the commands share."""

    def __init__(self, settings: BdtSettings, store: Store) -> None:
        self._settings, self._store = settings, store
        self.stored = stored = BdtStore(store, settings)
        self.policies = Policies(stored)
        self.degradations = Degradations(stored)
        self.capacity = Capacity(stored)
        self.plan = PlanInForce(stored)
        self.warnings = [WarningProducer(stored, group) for group in stored.groups]
        self.status = BdtStatus(stored)

    def component(
        self, guard: Guard, client: Client, credentials: Credentials, api_root: str
    ) -> Component:
        """BDT's APIs, background jobs and gauges, for a replica that serves it.

        `client`, `credentials` and `api_root` are for the subscription to an NWDAF.
        """
        settings, store = self._settings, self._store
        negotiator = Negotiator(self.stored, settings)
        apis = [confirming(PolicyControl(negotiator, guard).api(), store, LEDGER)]
        if settings.northbound:
            apis.append(confirming(Northbound(negotiator, guard, store).api(), store, LEDGER))
        jobs: list[Job] = [
            PlanSharing(store, self.stored).run,
            Review(self.stored, Lease(store, "bdt-review")).run,
            functools.partial(expire, self.stored, settings.retention),
        ]
        if settings.nwdaf_url:
            if not api_root:
                raise UserError(
                    "bdt.nwdaf_url needs server.api_root, where the NWDAF can call back"
                )
            nwdaf = NwdafSubscription(
                settings,
                store,
                self.stored.conditions,
                client=client,
                credentials=credentials,
                api_root=api_root,
            )
            apis.append(callback_api(nwdaf))
            jobs.append(nwdaf.keep)
        return Component(
            apis=apis,
            producers=self.warnings,
            jobs=jobs,
            gauges=[self.status.refresh_gauges],
        )
