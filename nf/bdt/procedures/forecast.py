"""What the review will do after an operator's change, worked out before that change is made.

The forecast runs the review's own decision, `reviewed`, and commits nothing.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

from nf.base.confirmations import fingerprint
from nf.bdt.model.booking import Booking
from nf.bdt.procedures.review import overloads_in, reviewed
from nf.bdt.procedures.views import PolicyView, views
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.policy import Policy
from nf.bdt.store.conditions import ReviewState
from nf.bdt.store.policies import BdtStore
from nf.sbi.types import Model

Outcome = Literal["warned", "no-candidate", "off", "already-warned", "fits"]


class ConsequenceDocument(Model):
    """What a change means for one policy's booking.

    With the `outcome` `fits`, it fits again. With any other, it does not fit: its consumer is
    `warned`, or is `already-warned`, or is sent nothing because there is `no-candidate` or because
    its warnings are `off`.
    """

    id: str
    outcome: Outcome


@dataclass(frozen=True, slots=True)
class Consequence:
    policy: PolicyView
    """The policy as it is before the change, except that `overbooked` is as afterwards."""
    outcome: Outcome


@dataclass(frozen=True, slots=True)
class Forecast:
    """The consequences of a change, in the order of `Outcome`, and then earliest first."""

    consequences: list[Consequence]
    overbooked: list[PolicyView]
    """The policies that the change touches, and that do not fit afterwards."""
    seen: str
    """The fingerprint of the change and its consequences."""

    def documents(self) -> list[ConsequenceDocument]:
        return [ConsequenceDocument(each.policy.id, each.outcome) for each in self.consequences]


@dataclass(frozen=True, slots=True)
class Change:
    """An operator's change, as far as the bookings are concerned."""

    shown: object
    """What its preview says about the change itself."""
    touches: Callable[[Booking], bool]
    """Whether a booking that does not fit is worth naming, even if nothing happens to it."""
    conditions: Conditions | None = None
    """The new conditions, if it changes them."""
    deleted: Sequence[Policy] = ()


@dataclass(frozen=True, slots=True)
class Bookings:
    """The ledger and the policies that have a booking, as they were read before a change."""

    store: BdtStore
    state: ReviewState
    ledger: Ledger
    policies: list[Policy]

    @classmethod
    async def read(cls, store: BdtStore, state: ReviewState, change: Change) -> "Bookings":
        """Reads the policies only if an area is overloaded before or after the change."""
        ledger = await store.whole_ledger()
        for conditions in filter(None, (change.conditions, state.conditions)):
            if (await overloads_in(ledger, conditions)).free:
                return cls(store, state, ledger, [p async for p in store.policies() if p.booking])
        return cls(store, state, ledger, [])

    async def forecast(self, change: Change) -> Forecast:
        conditions = change.conditions or self.state.conditions
        only_if_stuck = not (change.conditions or self.state.changed)
        ledger = replace(self.ledger, freed=[p.booking for p in change.deleted if p.booking])
        before = await overloads_in(self.ledger, self.state.conditions)
        after = await overloads_in(ledger, conditions)
        gone = {policy.id for policy in change.deleted}
        outcomes: dict[str, Outcome] = {}
        touched = set[str]()
        for policy in self.policies:
            if policy.id in gone or not (booking := policy.booking):
                continue
            if not after.affects(booking):
                if before.affects(booking):
                    outcomes[policy.id] = "fits"
                continue
            await asyncio.sleep(0)  # Thousands of short searches must not hold up the event loop.
            others = replace(ledger, without=booking)
            result, issued = await reviewed(policy, conditions, others, only_if_stuck)
            if change.touches(booking):
                touched.add(policy.id)
            if policy.id in touched or result != policy:
                outcomes[policy.id] = "warned" if issued == "issued" else _unwarned(result)
        named = [policy for policy in self.policies if policy.id in outcomes]
        shown = await views(self.store, named, after, reviewing=self.state.unreviewed)
        consequences = [Consequence(policy, outcomes[policy.id]) for policy in shown]
        return Forecast(
            sorted(consequences, key=lambda each: get_args(Outcome).index(each.outcome)),
            [policy for policy in shown if policy.id in touched],
            fingerprint(change.shown, [(p.id, p.selection, outcomes[p.id]) for p in shown]),
        )


def _unwarned(policy: Policy) -> Outcome:
    """Why the review sends nothing for a booking that does not fit."""
    if not policy.wants_warnings:
        return "off"
    return "already-warned" if policy.warning else "no-candidate"
