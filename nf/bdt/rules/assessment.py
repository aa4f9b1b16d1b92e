"""Comparing bookings with the capacity: whether a policy can still be used, whether its consumer
must be warned, and which areas are overloaded.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from nf.bdt.model.booking import Booking, Load
from nf.bdt.model.rates import format_rate
from nf.bdt.model.timeline import Timeline, Window
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger
from nf.bdt.rules.planner import Demand, fits, headroom, propose
from nf.bdt.rules.policy import BdtWarning, Policy, demand_of, numbered_offers


def with_current_areas(policy: Policy, conditions: Conditions) -> Policy:
    """The policy with the areas that the plan now gives its places."""
    return replace(policy, areas=conditions.plan.areas_of(policy.request.nw_area_info))


def why_no_offer(demand: Demand, max_ue_rate: int) -> str:
    """The detail of the refusal for a demand that no window can carry."""
    full = "no window in desTimeInt has the capacity left for this volume"
    if not (most := max_ue_rate * demand.ues):
        return full
    cap = f"the cap of {format_rate(max_ue_rate)} for one UE (bdt.max_ue_rate)"
    if demand.rates(demand.window.seconds).fit(most, most):
        return f"{full} within {cap}"
    return f"desTimeInt is too short for volPerUe at {cap}"


def is_usable(policy: Policy, conditions: Conditions, ledger: Ledger, window: Window) -> bool:
    """Whether a policy is booked, or has an offer that still fits.

    A repeated request gets its earlier policy only if so. Otherwise the consumer would be stuck.
    """
    bookings = (offer.booking(policy.areas) for offer in policy.offers)
    return bool(policy.booking) or any(fits(conditions, ledger, b, window.start) for b in bookings)


def assess(
    policy: Policy, conditions: Conditions, ledger: Ledger, window: Window, only_if_stuck: bool
) -> tuple[Policy, str]:
    """Issues or withdraws the warning that a booking no longer fits (TS 29.554 clause 4.2.4.2).

    Returns the policy, and the outcome for the metric. `window` is what remains of the desired
    window. A warning offers other windows, its candidates, and none is issued without a candidate.

    A warning is replaced as soon as one of its candidates no longer fits. With `only_if_stuck`, it
    is replaced only when none fits. The review asks for that after bookings have moved, or each
    consumer's answer would void the candidates that the others are about to select.
    """
    kept, now = policy.selection, window.start
    if not kept or kept.stop <= now:
        return policy, ""
    if fits(conditions, ledger, kept.booking(policy.areas), now):
        return replace(policy, warning=None), "withdrawn" if policy.warning else ""
    candidates = (offer.booking(policy.areas) for offer in policy.alternatives)
    enough = any if only_if_stuck else all
    if policy.warning and enough(fits(conditions, ledger, each, now) for each in candidates):
        return policy, ""
    proposals = propose(conditions, ledger, demand_of(policy.request, policy.areas, window))
    if not proposals:
        known = only_if_stuck and not policy.warning
        return replace(policy, warning=None), "" if known else "no_candidate"
    offers = [kept, *numbered_offers(proposals, policy.next_offer_id)]
    cause = conditions.worst(policy.areas, Window(max(now, kept.start), kept.stop))
    warning = BdtWarning(cause.time_window, cause.nw_area_info) if cause else BdtWarning()
    return replace(policy, offers=offers, warning=warning), "issued"


@dataclass(frozen=True, slots=True)
class Overloads:
    """The areas in which more is booked than there is capacity, at some time."""

    free: Mapping[str, Timeline]
    """The capacity left in each such area. Later bookings cannot overload any other."""

    def affects(self, booking: Booking | None) -> bool:
        """Whether a stored booking uses an area, a direction and a moment that are overloaded."""
        if not booking:
            return False
        rates = (booking.downlink, booking.uplink)
        return any(
            rate and left < 0
            for free in (self.free[area] for area in booking.areas if area in self.free)
            if (shared := free.window.overlap(booking.window))
            for rate, left in zip(rates, free.during(shared).lowest(), strict=True)
        )

    def first(self, area: str) -> tuple[int, int]:
        """When one of these areas is first overloaded, and in which direction: 1 is the uplink."""
        return next(
            (step.start, int(left[0] >= 0)) for step, left in self.free[area] if min(left) < 0
        )


def find_overloads(conditions: Conditions, ledger: Ledger, window: Window) -> Overloads:
    areas = ledger.areas.intersection(conditions.plan.areas)
    free = {area: headroom(conditions, ledger, [area], window) for area in areas}
    return Overloads({area: left for area, left in free.items() if min(left.lowest()) < 0})


def peak_load(conditions: Conditions, ledger: Ledger, area: str, window: Window) -> list[Load]:
    """An area's downlink and uplink load, each at its fullest moment in the window."""
    booked = ledger.booked(area, window)
    loads = [
        map(Load, booked.during(step).highest(), capacity)
        for step, capacity in conditions.capacity(area, window)
    ]
    return list(map(fullest, zip(*loads, strict=True)))


def fullest(loads: Iterable[Load]) -> Load:
    """The load with the highest share. Among equals, it is the one with the least capacity."""
    return max(loads, key=lambda load: (load.share, -load.capacity))
