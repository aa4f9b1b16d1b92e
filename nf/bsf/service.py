"""Builds the BSF's stores and procedures, and hands a replica its routes and background jobs."""

import functools
from typing import Any

from nf.bsf.api.bindings import ROOT, Collection, mbs_discovery, session_discovery, ue_discovery
from nf.bsf.api.events import describe
from nf.bsf.api.subscriptions import SubscriptionApi
from nf.bsf.lookup import OnLoss
from nf.bsf.procedures.cleanup import clean_up
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.notifications import EventNotifications
from nf.bsf.procedures.operator.explanation import Explainer
from nf.bsf.procedures.operator.removal import Removal
from nf.bsf.procedures.operator.search import Search
from nf.bsf.procedures.operator.status import BsfStatus
from nf.bsf.procedures.rechecks import Rechecks, Writer
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.subscriptions import Subscriptions, keep_expiring
from nf.bsf.procedures.sweep import Sweep, Sweeper
from nf.bsf.rules.kinds import MbsKind, UeKind
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.settings import BsfSettings
from nf.bsf.store.bindings import BindingStore
from nf.bsf.store.maintenance import CleanupStore
from nf.bsf.store.subscriptions import SubscriptionStore
from nf.events.recorder import Recorder
from nf.notifier.guard import Guard
from nf.ops.component import Component
from nf.sbi.routing import Api
from nf.store.client import Store


class Bsf:
    """The BSF's procedures, which the API, the background jobs and the commands share."""

    def __init__(
        self,
        settings: BsfSettings,
        store: Store,
        on_loss: OnLoss | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._settings, self._store = settings, store
        sessions = BindingStore(store, SessionKind(by_subnet=settings.match_ipv6_subnet))
        ues = BindingStore(store, UeKind())
        self.subscriptions = Subscriptions(SubscriptionStore(store), sessions, ues)
        self.notifications = EventNotifications(self.subscriptions, store)
        self._writer = Writer(store, self.subscriptions)
        shared = self.subscriptions, self._writer, settings, recorder or Recorder(store)
        self.sessions = Registry(store, sessions, *shared, on_loss)
        self.ues = Registry(store, ues, *shared)
        self.mbs = Registry(store, BindingStore(store, MbsKind()), *shared)
        self.registries: list[Registry[Any]] = [self.sessions, self.ues, self.mbs]
        self.discovery = Discovery(store, sessions, settings)
        self.sweep = functools.partial(
            Sweep, store, self.registries, self.subscriptions, max_age=settings.max_age
        )
        self.cleanups = CleanupStore(store)
        stores = [registry.bindings for registry in self.registries]
        self.search = Search(stores, self.discovery, settings)
        self.explainer = Explainer(self.discovery, settings)
        self.removal = Removal(self.registries, self.search)
        self.status = BsfStatus(store, stores, self.subscriptions.stored)

    def component(self, guard: Guard) -> Component:
        """The BSF's API, background jobs and gauges, for a replica that serves it."""
        settings, store = self._settings, self._store
        dialect = settings.dialect
        routes = [
            *Collection("/pcfBindings", "", self.sessions, dialect).routes(
                session_discovery(self.discovery, dialect)
            ),
            *Collection("/pcf-ue-bindings", "_ue", self.ues, dialect).routes(
                ue_discovery(self.ues.bindings)
            ),
            *Collection("/pcf-mbs-bindings", "_mbs", self.mbs, dialect).routes(
                mbs_discovery(self.mbs.bindings)
            ),
            *SubscriptionApi(self.subscriptions, guard, dialect).routes(),
        ]
        interval = min(settings.sweep_interval, settings.max_age / 2 or settings.sweep_interval)
        rechecks = Rechecks(store, self.subscriptions)
        return Component(
            apis=[
                Api("bsf", ROOT, routes, scope="nbsf-management", nf_type="BSF", describe=describe)
            ],
            producers=[self.notifications],
            notifier_jobs=[self.notifications.run_corrections],
            jobs=[
                rechecks.run_for_subscriptions,
                rechecks.run_for_writers,
                self.sessions.bindings.lengths.keep_copying,
                functools.partial(keep_expiring, self.subscriptions.stored),
                functools.partial(clean_up, store, self.registries),
                Sweeper(store, self.sessions.bindings, self.sweep, interval).run,
            ],
            worker_jobs=[self._writer.run],
            gauges=[self.status.refresh_gauges],
        )
