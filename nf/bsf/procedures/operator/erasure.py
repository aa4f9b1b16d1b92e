"""Finding and removing what the BSF holds of one subscriber: bindings and subscriptions."""

import asyncio
import re
from collections.abc import Collection, Iterable, Sequence
from time import monotonic
from typing import Any, NamedTuple

from nf.bsf.model import BsfSubscription
from nf.bsf.procedures.registry import Registry
from nf.bsf.procedures.subscriptions import Subscriptions
from nf.bsf.rules import terms
from nf.bsf.rules.record import Binding
from nf.bsf.rules.terms import Term
from nf.bsf.store.rollback import RollbackStore
from nf.store.client import Store
from nf.store.commands import pairs
from nf.store.patterns.hashes import delete_if
from nf.store.patterns.scanning import START

_POLL_SECONDS = 0.05
_NUMBER = re.compile(r"(?:imsi|msisdn)-[0-9]+")


class Held(NamedTuple):
    """A binding, and the registry of its kind."""

    registry: Registry[Any]
    binding: Binding[Any]

    @property
    def supi(self) -> str:
        """The binding's SUPI, or else the one in its `paraCom`."""
        model = self.binding.model
        return getattr(model, "supi", "") or getattr(getattr(model, "para_com", None), "supi", "")

    @property
    def gpsi(self) -> str:
        return getattr(self.binding.model, "gpsi", "")

    @property
    def addresses(self) -> list[Term]:
        """The UE's addresses and framed routes."""
        found = self.registry.bindings.kind.conflict_terms(self.binding.model)
        return [term for term in found if term != terms.supi(self.supi)]


def mention_of(identities: Iterable[str]) -> re.Pattern[str]:
    """A pattern that finds any of these SUPIs or GPSIs in a text, but not within a longer one."""
    # A number ends with its last digit. A name such as nai-ada@example.org may go on after a dot.
    whole = (
        re.escape(each) + ("(?![0-9])" if _NUMBER.fullmatch(each) else r"(?![.@-]?\w)")
        for each in identities
    )
    return re.compile(rf"(?<![0-9A-Za-z])(?:{'|'.join(whole)})")


class BsfErasure:
    """The BSF's part of an erasure. The caller decides what is the subscriber's."""

    def __init__(
        self, store: Store, registries: Sequence[Registry[Any]], subscriptions: Subscriptions
    ) -> None:
        self._store = store
        self._registries = registries
        self._subscriptions = subscriptions

    async def having(self, wanted: Iterable[Term]) -> dict[bytes, Held]:
        """The bindings of any kind that have one of these terms, by id."""
        return {
            binding.id: Held(registry, binding)
            for term in wanted
            for registry in self._registries
            for binding in await registry.bindings.find(term)
        }

    async def mentioning(self, supi: str) -> dict[bytes, Held]:
        """The bindings with this SUPI in any member, by id.

        This reads every binding, because only the member `supi` has an index, and a crash may have
        left a binding out of that.
        """
        found, text, mention = {}, supi.encode(), mention_of([supi])
        for registry in self._registries:
            async for _, batch in registry.bindings.all(START):
                for binding in batch:
                    if text in (body := binding.record.body) and mention.search(body.decode()):
                        found[binding.id] = Held(registry, binding)
        return found

    async def subscriptions_to(self, supis: Collection[str]) -> dict[str, BsfSubscription]:
        stored = self._subscriptions.stored.all()
        return {name: each async for name, each in stored if each.supi in supis}

    async def remove_bindings(self, found: Iterable[Held], identities: Iterable[Term]) -> None:
        """Removes bindings with their hints, and any hint under `identities` that leads nowhere."""
        for registry, binding in found:
            await registry.remove_lost(binding, "operator", if_unchanged=False)
            # The registry does not wait for the hints to go.
            keys = (registry.bindings.prefix + name for name in binding.hinted)
            await asyncio.gather(*(self._store.write("HDEL", key, binding.id) for key in keys))
        for term in identities:
            for bindings in (registry.bindings for registry in self._registries):
                bucket = await bindings.bucket(term)
                live = {binding.id for binding in await bindings.holding(term, bucket)}
                for name, version in pairs(bucket).items():
                    is_hint = bindings.home(name) != bindings.key(term)
                    if is_hint and name not in live:
                        await delete_if(self._store, bindings.key(term), name, version)

    async def remove_subscriptions(
        self, names: Sequence[str], supis: Iterable[str], patience: float
    ) -> None:
        """Ends subscriptions, with their waiting notifications, rechecks and corrections.

        It first gives a subscriber that is not failing `patience` seconds to hear what waits.
        """
        subscriptions, deadline = self._subscriptions, monotonic() + patience
        while monotonic() < deadline:
            states = await subscriptions.outbox.delivery_states(names)
            if not any(each.waiting_since and not each.health.failures for each in states):
                break
            await asyncio.sleep(_POLL_SECONDS)
        for name in names:
            await subscriptions.delete(name.encode())
        rollbacks = RollbackStore(self._store, _ignore_loss)
        for subscription, by_field in (await rollbacks.corrections()).items():
            if subscription.decode() in names:
                await rollbacks.end_corrections(by_field)
        for supi in supis:
            await subscriptions.stored.erase_supi(supi)


async def _ignore_loss(_: int) -> None:
    """Only a notifier has sent events that a rollback may have made untrue."""
