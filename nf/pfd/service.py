"""The PFD function put together."""

from nf.notifier.guard import Guard
from nf.ops.component import Component
from nf.pfd.api.fetch import Fetching
from nf.pfd.api.northbound import Northbound
from nf.pfd.api.southbound import Subscribing, southbound_api
from nf.pfd.procedures.catalogue import OperatorCatalogue
from nf.pfd.procedures.notifications import ChangeNotifications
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
    """The procedures, as the APIs and the commands share them."""

    def __init__(self, settings: PfdSettings, store: Store) -> None:
        self._settings, self._store = settings, store
        self.applications, subscriptions = PfdStore(store), SubscriptionStore(store)
        reports = ReportStore(store)
        self.subscriptions = Subscriptions(
            subscriptions, self.applications, settings.max_subscriptions
        )
        self.transactions = Transactions(self.applications, reports, settings.max_applications)
        self.catalogue = OperatorCatalogue(self.applications, settings.max_applications)
        self.notifications = ChangeNotifications(settings, store)
        self.before_restore = RollbackStore(store).doubt_all
        self.status = PfdStatus(self.applications, subscriptions, reports)

    def component(self, guard: Guard) -> Component:
        """The PFD function's APIs, notifications and gauges, for a replica that serves it."""
        settings, store = self._settings, self._store
        fetching = Fetching(self.applications, settings.caching_time)
        apis = [southbound_api(fetching, Subscribing(self.subscriptions, guard))]
        if settings.northbound:
            apis.append(Northbound(self.transactions, guard, settings.caching_time, store).api())
        return Component(
            apis=[confirming(api, store, KEY["state"]) for api in apis],
            producers=[self.notifications, self.notifications.failures],
            notifier_jobs=[self.notifications.recovery.watch],
            gauges=[self.status.refresh_gauges],
        )
