"""The BSF put together."""

import functools
from typing import Any

from nf.bsf import metrics
from nf.bsf.api import bindings as api
from nf.bsf.api.subscriptions import SubscriptionApi
from nf.bsf.procedures import cleanup
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.procedures.sweep import Sweep
from nf.bsf.rules.kinds import MbsKind, UeKind
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.notifier.guard import Guard
from nf.ops.component import Component
from nf.sbi.routing import Api
from nf.store.client import Store


class Bsf:
    """What the API, the background work and the command line share."""

    def __init__(self, settings: BsfSettings, store: Store) -> None:
        sessions, ues = BindingStore(store, SessionKind()), BindingStore(store, UeKind())
        self.subscriptions = Subscriptions(store, sessions, ues)
        self.sessions = Registry(store, sessions, self.subscriptions, settings)
        self.ues = Registry(store, ues, self.subscriptions, settings)
        self.mbs = Registry(store, BindingStore(store, MbsKind()), self.subscriptions, settings)
        self.registries: list[Registry[Any]] = [self.sessions, self.ues, self.mbs]
        self.discovery = Discovery(store, sessions)
        self.sweep = functools.partial(
            Sweep, store, self.registries, self.subscriptions, settings.max_age
        )

    async def counts(self) -> dict[str, int]:
        stores = [registry.bindings for registry in self.registries]
        return {bindings.kind.name: await bindings.count.stored() for bindings in stores}

    async def refresh_gauges(self) -> None:
        for kind, count in (await self.counts()).items():
            metrics.BINDINGS.labels(kind).set(count)
        metrics.SUBSCRIPTIONS.set(await self.subscriptions.count())


def build(settings: BsfSettings, store: Store, guard: Guard) -> Component:
    bsf, dialect = Bsf(settings, store), settings.dialect
    routes = [
        *api.Collection("/pcfBindings", "", bsf.sessions, dialect).routes(
            api.session_discovery(bsf.discovery, dialect)
        ),
        *api.Collection("/pcf-ue-bindings", "_ue", bsf.ues, dialect).routes(
            api.ue_discovery(bsf.ues.bindings)
        ),
        *api.Collection("/pcf-mbs-bindings", "_mbs", bsf.mbs, dialect).routes(
            api.mbs_discovery(bsf.mbs.bindings)
        ),
        *SubscriptionApi(bsf.subscriptions, guard).routes(),
    ]
    interval = min(settings.sweep_interval, settings.max_age / 2 or settings.sweep_interval)
    return Component(
        apis=[Api("bsf", api.ROOT, routes, scope="nbsf-management", nf_type="BSF")],
        producers=[bsf.subscriptions],
        jobs=[
            bsf.subscriptions.run_rechecks,
            functools.partial(cleanup.clean_up, store, bsf.registries),
            functools.partial(cleanup.keep_sweeping, store, bsf.sweep, interval),
        ],
        gauges=[bsf.refresh_gauges],
    )
