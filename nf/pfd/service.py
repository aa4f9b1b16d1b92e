"""The PFD function put together: its stores, procedures, APIs and background work."""

import functools

from nf.notifier.guard import Guard
from nf.ops.audit import record_drop
from nf.ops.component import Component
from nf.pfd.api.fetch import Fetching
from nf.pfd.api.northbound import Northbound
from nf.pfd.api.southbound import Subscribing, southbound_api
from nf.pfd.procedures.catalogue import OperatorCatalogue
from nf.pfd.procedures.notifications import ChangeNotifications
from nf.pfd.procedures.recovery import Recovery
from nf.pfd.procedures.reports import FailureReports
from nf.pfd.procedures.status import PfdStatus
from nf.pfd.procedures.subscriptions import Subscriptions
from nf.pfd.procedures.transactions import Transactions
from nf.pfd.settings import PfdSettings
from nf.pfd.store.applications import PfdStore
from nf.pfd.store.keys import KEY
from nf.pfd.store.reports import ReportStore
from nf.pfd.store.rollback import RollbackStore
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.sbi.routing import confirming
from nf.store.client import Store


class Pfdf:
    """The PFD function of one process. The APIs, the commands and the console share its parts."""

    def __init__(self, settings: PfdSettings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._applications, self._subscriptions = PfdStore(store), SubscriptionStore(store)
        self._reports, rollback = ReportStore(store), RollbackStore(store)
        self._failures = FailureReports(self._applications, self._reports)
        self._recovery = Recovery(rollback, settings.max_applications)
        self.notifications = ChangeNotifications(
            settings,
            self._applications,
            self._subscriptions,
            self._failures,
            self._recovery,
            functools.partial(record_drop, store),
        )
        self.catalogue = OperatorCatalogue(self._applications, settings.max_applications)
        self.status = PfdStatus(self._applications, self._subscriptions, self._reports)
        self.before_restore = rollback.request_resend_of_all

    def component(self, guard: Guard) -> Component:
        """The PFD function's APIs, notifications and gauges, for a replica that serves it."""
        settings, store, applications = self._settings, self._store, self._applications
        fetching = Fetching(applications, PfdStore(store, from_standby=True), settings.caching_time)
        subscriptions = Subscriptions(self._subscriptions, applications, settings.max_subscriptions)
        apis = [southbound_api(fetching, Subscribing(subscriptions, guard))]
        if settings.northbound:
            transactions = Transactions(applications, self._reports, settings.max_applications)
            apis.append(Northbound(transactions, guard, settings.caching_time, store).api())
        return Component(
            apis=[confirming(api, store, KEY["state"]) for api in apis],
            producers=[self.notifications, self._failures],
            notifier_jobs=[self._recovery.watch],
            gauges=[self.status.refresh_gauges],
        )
