"""The planner against a search that tries every window, second by second."""

from collections import Counter
from itertools import combinations

from hypothesis import given, settings
from hypothesis import strategies as st

from nf.bdt.model.booking import Booking
from nf.bdt.model.data_types import TimeWindow
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.rules.assessment import find_overloads
from nf.bdt.rules.conditions import Conditions, Degradation
from nf.bdt.rules.ledger import Ledger, Page, page_name
from nf.bdt.rules.plan import Area, Plan, Tariff, compile_plan
from nf.bdt.rules.planner import Demand, fits, propose
from nf.bdt.settings import BdtSettings

MONDAY = 1893974400  # 2030-01-07
SPAN = 16
# The seconds on either side of a midnight, where the ledger turns a page.
FIRST = MONDAY + DAY - SPAN // 2
HOUR = 3600
GROUPS = [30, 10, 20]

seconds = st.integers(FIRST, FIRST + SPAN)
spans = st.lists(seconds, min_size=2, max_size=2, unique=True).map(lambda x: Window(*sorted(x)))
area_names = st.lists(st.sampled_from("ab"), min_size=1, unique=True)
tariffs = st.tuples(st.integers(0, 12), st.integers(0, 12), st.sampled_from(GROUPS))
weeks = st.builds(
    lambda usual, changes: [
        Tariff(0, *usual),
        *(Tariff(at - MONDAY, *changes[at]) for at in sorted(changes)),
    ],
    tariffs,
    st.dictionaries(seconds, tariffs, max_size=6),
)
plans = st.builds(
    lambda a, b, cap: Plan("UTC", {"a": Area(a), "b": Area(b)}, GROUPS, cap),
    weeks,
    weeks,
    st.sampled_from([0, 0, 1, 3]),
)
degradations = st.builds(
    lambda span, factor, areas: Degradation(
        TimeWindow.of(span), factor, areas=tuple(areas), id="", source="operator"
    ),
    spans,
    st.sampled_from([0, 0.25, 0.5, 0.75, 1]),
    area_names,
)
bookings = st.builds(
    lambda areas, span, down, up: Booking(areas, *span, down, up),
    area_names,
    spans,
    st.integers(0, 4),
    st.integers(0, 4),
)
bits = st.one_of(st.just(0), st.integers(1, 40))
demands = st.builds(
    Demand, st.just(Window(FIRST, FIRST + SPAN)) | spans, area_names, st.integers(1, 3), *[bits] * 3
).filter(lambda demand: demand.downlink + demand.uplink + demand.total)


def booked(ledger, area, second):
    running = [b for b in ledger if area in b.areas and b.start <= second < b.stop]
    return sum(b.downlink for b in running), sum(b.uplink for b in running)


def pages_of(ledger):
    pages = {}
    for area in "ab":
        for day in (MONDAY, MONDAY + DAY):
            edges = {edge for b in ledger for edge in b.window if day <= edge < day + DAY}
            at = sorted({day, *edges})
            rates = zip(*(booked(ledger, area, second) for second in at), strict=True)
            pages[page_name(area, day)] = Page(at, *map(list, rates))
    return pages


def tariff_at(plan, area, second):
    return [t for t in plan.areas[area].week if t.start <= second - MONDAY][-1]


def room(conditions, ledger, demand, window):
    """The highest rates allowed throughout a window."""
    cap = conditions.plan.max_ue_rate * demand.ues or 99
    down, up = [cap], [cap]
    for area in demand.areas:
        for second in range(*window):
            tariff = tariff_at(conditions.plan, area, second)
            factors = [
                d.capacity_factor
                for d in conditions.degradations
                if area in d.areas and second in range(*d.window)
            ]
            factor, used = min(factors, default=1), booked(ledger, area, second)
            down.append(int(tariff.downlink * factor) - used[0])
            up.append(int(tariff.uplink * factor) - used[1])
    return max(0, min(down)), max(0, min(up))


def carries(demand, window, down, up):
    return (
        down * window.seconds >= demand.downlink
        and up * window.seconds >= demand.uplink
        and (down + up) * window.seconds >= demand.total
    )


def price(plan, demand, window):
    groups = (tariff_at(plan, a, s).rating_group for a in demand.areas for s in range(*window))
    return max(map(GROUPS.index, groups))


def test_offers_carry_the_volume_fit_and_exist_whenever_any_window_does():
    seen = Counter()

    @settings(max_examples=400)
    @given(plans, st.lists(degradations, max_size=2), st.lists(bookings, max_size=4), demands)
    def check(plan, degraded, ledger, demand):
        conditions = Conditions(plan, degraded)
        offers = propose(conditions, Ledger(pages_of(ledger)), demand)
        edges = range(demand.window.start, demand.window.stop + 1)
        feasible = [
            window
            for window in map(Window._make, combinations(edges, 2))
            if carries(demand, window, *room(conditions, ledger, demand, window))
        ]
        seen[len(offers)] += 1
        assert bool(offers) == bool(feasible)
        for offer in offers:
            booking = offer.booking
            down, up = room(conditions, ledger, demand, booking.window)
            assert booking.window in feasible
            assert 0 <= booking.downlink <= down
            assert 0 <= booking.uplink <= up
            assert carries(demand, booking.window, booking.downlink, booking.uplink)
            assert offer.rating_group == GROUPS[price(plan, demand, booking.window)]
        prices = [GROUPS.index(offer.rating_group) for offer in offers]
        assert prices == sorted(prices)
        assert prices[:1] == sorted(price(plan, demand, window) for window in feasible)[:1]
        assert not any(
            a.booking.window.overlap(b.booking.window) for a, b in combinations(offers, 2)
        )

    check()
    assert sorted(seen) == [0, 1, 2, 3]


@given(plans, st.lists(bookings, min_size=1, max_size=4), demands)
def test_a_booking_that_would_move_is_not_in_its_own_way(plan, ledger, demand):
    leaving_out = propose(Conditions(plan), Ledger(pages_of(ledger), without=ledger[0]), demand)
    assert leaving_out == propose(Conditions(plan), Ledger(pages_of(ledger[1:])), demand)


def test_a_total_is_not_split_by_capacities_that_never_coincide():
    week = [Tariff(0, 10, 0, 10), Tariff(10, 0, 10, 10), Tariff(20, 0, 0, 10)]
    conditions = Conditions(Plan("UTC", {"a": Area(week)}, [10]))

    def offers(total):
        demand = Demand(Window(MONDAY, MONDAY + 20), ["a"], 1, 0, 0, total)
        return [
            (o.booking.downlink, o.booking.uplink) for o in propose(conditions, Ledger({}), demand)
        ]

    assert offers(100) == [(10, 0), (0, 10)]
    assert offers(101) == []


def default_offers(start, stop, gigabit_hours):
    window = Window(MONDAY + start * HOUR, MONDAY + stop * HOUR)
    demand = Demand(window, ["default"], 1, int(gigabit_hours * 10**9 * HOUR), 0, 0)
    return [
        (*((edge - MONDAY) / HOUR for edge in offer.booking.window), offer.rating_group)
        for offer in propose(Conditions(compile_plan(BdtSettings())), Ledger({}), demand)
    ]


def test_nights_come_before_days():
    assert default_offers(12, 60, 1) == [(22, 30, 10), (46, 54, 10), (12, 22, 20)]


def test_a_window_is_divided_as_far_as_each_part_carries_the_volume():
    assert default_offers(8, 14, 2) == [(8, 10, 20), (10, 12, 20), (12, 14, 20)]
    assert default_offers(8, 14, 3) == [(8, 11, 20), (11, 14, 20)]
    assert default_offers(8, 14, 4) == [(8, 14, 20)]


def test_a_volume_too_large_for_the_night_pays_the_day_rate():
    assert default_offers(20, 32, 11) == [(20, 32, 20)]


@given(plans, st.lists(degradations, max_size=2), st.lists(bookings, min_size=1, max_size=4))
def test_a_booking_is_overbooked_exactly_if_it_could_not_be_made_again(plan, degraded, ledger):
    conditions, pages = Conditions(plan, degraded), pages_of(ledger)
    overloads = find_overloads(conditions, Ledger(pages), Window(FIRST, FIRST + SPAN))
    for booking in ledger:
        assert overloads.affects(booking) != fits(
            conditions, Ledger(pages, booking), booking, FIRST
        )
