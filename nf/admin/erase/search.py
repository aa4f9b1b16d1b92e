"""Finding all that the store holds of one subscriber, before any of it is erased.

Whatever has a SUPI belongs to that SUPI. Whatever has only a GPSI belongs to the subscriber who has
that GPSI, unless another has it too. An address proves nothing, since it passes from UE to UE.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from nf.base.errors import UserError
from nf.bsf.model import BsfSubscription
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.erasure import BsfErasure, Held
from nf.bsf.rules import terms
from nf.events.model import Ue
from nf.rx.model import Route
from nf.rx.procedures.operator.erasure import RxErasure
from nf.rx.rules.lifecycle import session_id


@dataclass(slots=True)
class Subscriber:
    """The names by which a subscriber is known."""

    supis: list[str]
    """The SUPI as it was typed, if that differs, and then in the form of TS 29.571."""
    gpsis: set[str] = field(default_factory=set)
    """The GPSIs that no other subscriber has."""
    shared_gpsis: set[str] = field(default_factory=set)
    addresses: set[str] = field(default_factory=set)
    """Its addresses, prefixes and framed routes. Another subscriber may have any of them."""
    ip_domains: set[str] = field(default_factory=set)
    """The `ipDomain` of each of its bindings, which is empty for one that has none."""
    binding_ids: set[str] = field(default_factory=set)
    session_ids: set[bytes] = field(default_factory=set)

    @classmethod
    def typed(cls, supi: str) -> "Subscriber":
        """The subscriber whose SUPI an operator has given. Raises UserError if that is blank."""
        if not supi.strip():
            raise UserError("the SUPI is empty")
        return cls(Criteria(supi=supi).supis)

    @property
    def supi(self) -> str:
        return self.supis[-1]

    @property
    def identities(self) -> list[str]:
        return [*self.supis, *self.gpsis]

    def owns(self, supi: str, gpsi: str) -> bool:
        """Whether a record with these identities is the subscriber's."""
        return supi in self.supis if supi else gpsi in self.gpsis

    def learn_gpsis(self, records: Iterable[Held | BsfSubscription | Ue]) -> None:
        """Notes the GPSIs that these records give the subscriber, and those they give others."""
        both = [(each.supi, each.gpsi) for each in records if each.supi and each.gpsi]
        self.gpsis |= {gpsi for supi, gpsi in both if supi in self.supis}
        self.shared_gpsis |= self.gpsis & {gpsi for supi, gpsi in both if supi not in self.supis}
        self.gpsis -= self.shared_gpsis


@dataclass(slots=True)
class Records:
    """What the services hold of a subscriber."""

    bindings: list[Held]
    mentions: list[str]
    """The ids of the bindings that are not the subscriber's, and still have the SUPI somewhere."""
    subscriptions: list[str]
    routes: dict[bytes, Route]


async def find_records(bsf: BsfErasure, rx: RxErasure, who: Subscriber) -> Records:
    """Finds a subscriber's records, and adds to `who` the names that they give."""
    named = await bsf.mentioning(who.supi) | await bsf.having(map(terms.supi, who.supis))
    subscriptions = await bsf.subscriptions_to(who.supis)
    who.learn_gpsis([*named.values(), *subscriptions.values()])
    while True:
        asked = set(who.gpsis)
        held = named | await bsf.having(map(terms.gpsi, asked))
        routes = await rx.naming(who.identities)
        ues = (route.ue for route in routes.values() if route.ue)
        who.learn_gpsis([*held.values(), *ues])
        if who.gpsis <= asked:
            break
    own = {name: each for name, each in held.items() if who.owns(each.supi, each.gpsi)}
    who.ip_domains.update(getattr(each.binding.model, "ip_domain", "") for each in own.values())
    who.binding_ids.update(name.decode() for name in own)
    who.addresses.update(terms.written(term) for each in own.values() for term in each.addresses)
    mentions = sorted(name.decode() for name in named.keys() - own.keys())
    return Records(list(own.values()), mentions, list(subscriptions), own_routes(who, routes))


def own_routes(who: Subscriber, routes: dict[bytes, Route]) -> dict[bytes, Route]:
    """Those of `RxErasure.naming` that are the subscriber's. Their names are added to `who`."""
    for route in routes.values():
        if route.ue and who.owns(route.ue.supi, route.ue.gpsi):
            who.session_ids.add(session_id(route))
            who.addresses.update(route.ue.addresses)
    return {
        name: route
        for name, route in routes.items()
        if (
            who.owns(ue.supi, ue.gpsi) if (ue := route.ue) else session_id(route) in who.session_ids
        )
    }
