from nf.notifier.guard import Guard
from nf.ops.component import Component
from nf.pfd import metrics
from nf.pfd.api.fetch import Fetching
from nf.pfd.api.northbound import Northbound
from nf.pfd.api.southbound import Subscribing, southbound_api
from nf.pfd.procedures.notifications import ChangeNotifications
from nf.pfd.procedures.transactions import Transactions
from nf.pfd.settings import PfdSettings
from nf.pfd.store.applications import PfdStore
from nf.pfd.store.keys import KEY
from nf.pfd.store.subscriptions import SubscriptionStore
from nf.sbi.replicated import confirming
from nf.store.client import Store


def build(settings: PfdSettings, store: Store, guard: Guard) -> Component:
    applications, subscriptions = PfdStore(store), SubscriptionStore(store)
    apis = [
        southbound_api(
            Fetching(applications, settings.caching_time),
            Subscribing(subscriptions, guard, settings.max_subscriptions),
        )
    ]
    if settings.northbound:
        transactions = Transactions(applications, settings.max_applications)
        apis.append(Northbound(transactions, settings.caching_time).api())

    async def count() -> None:
        metrics.APPLICATIONS.set(await applications.count())
        metrics.SUBSCRIPTIONS.set(await subscriptions.count())

    return Component(
        apis=[confirming(api, store, KEY["state"]) for api in apis],
        producers=[ChangeNotifications(settings, store)],
        gauges=[count],
    )
