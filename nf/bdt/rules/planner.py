"""Finding transfer windows: a pure function of the conditions, the ledger and the demand."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from operator import sub
from typing import NamedTuple

from nf.bdt.model.booking import Booking
from nf.bdt.model.timeline import Timeline, Window, merge
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.ledger import Ledger

MAX_OFFERS = 3
_SHORTEST_PART = 15 * 60


class Rates(NamedTuple):
    """The least bit rates that carry a demand in some length of time."""

    downlink: int
    uplink: int
    total: int

    def fit(self, downlink: int, uplink: int) -> bool:
        """Whether the rates fit in this much free capacity, which is negative in an overload."""
        downlink, uplink = max(downlink, 0), max(uplink, 0)
        return (
            downlink >= self.downlink and uplink >= self.uplink and downlink + uplink >= self.total
        )


@dataclass(frozen=True, slots=True)
class Demand:
    """What a consumer wants to transfer, where, and within which window.

    Volumes are bits, for all UEs together. If `total` exceeds `downlink` plus `uplink`, the excess
    may go in either direction.
    """

    window: Window
    areas: Sequence[str]
    ues: int
    downlink: int
    uplink: int
    total: int

    def rates(self, seconds: int) -> Rates:
        return Rates(*(-(-bits // seconds) for bits in (self.downlink, self.uplink, self.total)))


@dataclass(frozen=True, slots=True)
class Proposal:
    booking: Booking
    rating_group: int


def propose(conditions: Conditions, ledger: Ledger, demand: Demand) -> list[Proposal]:
    """Up to three windows that do not overlap, cheapest first, then earliest first.

    If any window can carry the demand there is at least one, and none is cheaper than the first.
    """
    plan = conditions.plan
    free = headroom(conditions, ledger, demand.areas, demand.window)
    if cap := plan.max_ue_rate * demand.ues:
        free = Timeline.constant(demand.window, (cap, cap)).combine(min, free)
    prices = plan.prices(demand.areas, demand.window)
    found = sorted(islice(_search(demand, free, prices), MAX_OFFERS))
    proposals: list[Proposal] = []
    spare = MAX_OFFERS - len(found)
    for price, window in found:
        parts = _divide(demand, free, window, spare + 1)
        spare -= len(parts) - 1
        group = plan.rating_groups[price]
        proposals += (Proposal(_booking(demand, free.during(part)), group) for part in parts)
    return proposals


def headroom(
    conditions: Conditions, ledger: Ledger, areas: Sequence[str], window: Window
) -> Timeline:
    """The downlink and uplink capacity left at each moment: the least that any of the areas has."""
    each = [conditions.capacity(a, window).combine(sub, ledger.booked(a, window)) for a in areas]
    return merge(min, each)


def fits(conditions: Conditions, ledger: Ledger, booking: Booking, now: int) -> bool:
    """Whether what remains of a booking has room beside those in the ledger."""
    if not (rest := booking.window.after(now)):
        return False
    free = headroom(conditions, ledger, booking.areas, rest)
    return Rates(booking.downlink, booking.uplink, 0).fit(*free.lowest())


def _search(demand: Demand, free: Timeline, prices: Timeline) -> Iterator[tuple[int, Window]]:
    """Yields (price, window) for windows that can carry the demand.

    The cheapest come first, and no two overlap. A window costs what its dearest moment does.
    """
    taken: list[Window] = []
    for price in sorted(set(prices.columns[0])):
        stretches = _no_dearer(prices, price)
        for window in taken:
            stretches = [rest for stretch in stretches for rest in stretch.without(window)]
        queue = deque(stretches)
        while queue:
            stretch = queue.popleft()
            if found := _longest(demand, free.during(stretch)):
                yield price, found
                taken.append(found)
                queue += stretch.without(found)


def _no_dearer(prices: Timeline, price: int) -> list[Window]:
    groups = groupby(prices, key=lambda step: step[1][0] <= price)
    runs = ([window for window, _ in run] for affordable, run in groups if affordable)
    return [Window(run[0].start, run[-1].stop) for run in runs]


def _longest(demand: Demand, free: Timeline) -> Window | None:
    """The longest window that can carry the demand, as its low rates leave most to others.

    The search starts with the whole length as an upper bound. A shorter window needs higher rates,
    so any solution has room for the rates that the bound needs. The longest window with such room
    is therefore the next bound. When the bound stops shrinking, that window is the answer.
    """
    if _carries(demand, free):
        return free.window
    bound = free.window.seconds
    if not demand.rates(bound).fit(*free.highest()):
        return None
    while (window := _longest_with_room(demand.rates(bound), free)) and window.seconds < bound:
        bound = window.seconds
    return window


def _longest_with_room(rates: Rates, free: Timeline) -> Window | None:
    """The longest window in which the rates fit throughout.

    This slides a window over the steps. For each direction, a queue holds the steps that have the
    window's least free capacity, or may have it once earlier steps have left the window.
    """
    edges, (downlink, uplink) = free.edges, free.columns
    low_down: deque[int] = deque()
    low_up: deque[int] = deque()
    first, best, longest = 0, None, 0
    for last in range(len(free)):
        while low_down and downlink[low_down[-1]] >= downlink[last]:
            low_down.pop()
        while low_up and uplink[low_up[-1]] >= uplink[last]:
            low_up.pop()
        low_down.append(last)
        low_up.append(last)
        while first <= last and not rates.fit(downlink[low_down[0]], uplink[low_up[0]]):
            first = min(low_down[0], low_up[0]) + 1
            if low_down[0] < first:
                low_down.popleft()
            if low_up[0] < first:
                low_up.popleft()
        if edges[last + 1] - edges[first] > longest:
            best = Window(edges[first], edges[last + 1])
            longest = best.seconds
    return best


def _carries(demand: Demand, free: Timeline) -> bool:
    return demand.rates(free.window.seconds).fit(*free.lowest())


def _divide(demand: Demand, free: Timeline, window: Window, most: int) -> list[Window]:
    """Cuts a window into equal parts to give the consumer a choice, if each carries the demand."""
    for count in range(min(most, window.seconds // _SHORTEST_PART), 1, -1):
        edges = (window.start + window.seconds * i // count for i in range(count + 1))
        parts = list(map(Window._make, pairwise(edges)))
        if all(_carries(demand, free.during(part)) for part in parts):
            return parts
    return [window]


def _booking(demand: Demand, free: Timeline) -> Booking:
    """The booking that carries the demand over the whole window of `free`.

    Volume with no stated direction goes downlink as far as there is room, and the rest uplink.
    """
    rates = demand.rates(free.window.seconds)
    downlink = max(rates.downlink, min(rates.total - rates.uplink, free.lowest()[0]))
    return Booking(demand.areas, *free.window, downlink, max(rates.uplink, rates.total - downlink))
