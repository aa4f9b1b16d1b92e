"""Puts BDT policy control together."""

import functools

from nf.base.errors import UserError
from nf.bdt.api.admin import admin_api
from nf.bdt.api.policies import PolicyControl
from nf.bdt.procedures.load import refresh_gauges
from nf.bdt.procedures.negotiation import Negotiator
from nf.bdt.procedures.notifications import Warnings
from nf.bdt.procedures.nwdaf import Reports, Subscriber
from nf.bdt.procedures.review import Upkeep
from nf.bdt.settings import BdtSettings
from nf.bdt.store.conditions import LEDGER
from nf.bdt.store.policies import BdtStore
from nf.http.client import Client, Credentials
from nf.notifier.guard import Guard
from nf.ops.component import Component, Job
from nf.sbi.replicated import confirming
from nf.store.client import Store
from nf.store.patterns.lease import Lease


def build(
    settings: BdtSettings,
    store: Store,
    guard: Guard,
    *,
    client: Client,
    credentials: Credentials,
    api_root: str,
) -> Component:
    policies = BdtStore(store, settings)
    negotiator = Negotiator(policies)
    upkeep = Upkeep(policies, negotiator, Lease(store, "bdt-review"), settings.retention)
    apis = [confirming(PolicyControl(settings, negotiator, guard).api(), store, LEDGER)]
    jobs: list[Job] = [upkeep.share_plan, upkeep.review, upkeep.expire]
    if settings.nwdaf_url:
        if not api_root:
            raise UserError("bdt.nwdaf_url needs server.api_root, where the NWDAF can call back")
        reports = Reports(settings, store, policies.conditions)
        subscriber = Subscriber(
            settings,
            store,
            policies.conditions,
            reports,
            client=client,
            credentials=credentials,
            api_root=api_root,
        )
        apis.append(reports.api())
        jobs.append(subscriber.keep)
    return Component(
        apis=apis,
        admin=[confirming(admin_api(policies.conditions), store, LEDGER)],
        producers=[Warnings(policies)],
        jobs=jobs,
        gauges=[functools.partial(refresh_gauges, policies)],
    )
