"""From the settings to capacity over time."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.bdt.model.places import NetworkAreaInfo
from nf.bdt.model.rates import format_rate, parse_rate
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.model.week import format_days, format_time_of_day
from nf.bdt.rules.plan import Plan, compile_plan, hours_of
from nf.bdt.settings import BdtSettings
from tests.support.settings import load

PLMN = {"plmnId": {"mcc": "001", "mnc": "01"}}


def plan_of(**table):
    return compile_plan(msgspec.convert(table, BdtSettings))


def with_periods(zone, *periods):
    area = {"name": "default", "downlink": "1 bps", "periods": periods}
    return plan_of(time_zone=zone, areas=[area])


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


@pytest.mark.parametrize(
    ("day", "start", "stop", "hours"),
    [
        ("2030-03-31", "00:00", "06:00", [5]),
        ("2030-10-27", "00:00", "06:00", [7]),
        ("2030-03-31", "02:00", "02:30", []),
        ("2030-10-27", "02:00", "02:30", [0.5, 0.5]),
    ],
)
def test_a_period_follows_the_clock_when_it_changes(day, start, stop, hours):
    period = {"days": ["sun"], "start": start, "stop": stop, "downlink": "2 bps"}
    steps = with_periods("Europe/Berlin", period).capacity(
        "default", Window(at(day) - DAY, at(day) + DAY)
    )
    assert [window.seconds / 3600 for window, (down, _) in steps if down == 2] == hours


@given(
    st.sampled_from(["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]),
    st.sampled_from(["2030-03-31", "2030-04-07", "2030-09-08", "2030-10-06", "2030-10-27"]),
    st.integers(1, 3 * DAY),
    st.integers(0, 47),
    st.integers(0, 47),
)
def test_capacity_is_what_the_wall_clock_says_at_every_moment(zone, day, lead, start, stop):
    times = {
        "start": f"{start // 2}:{start % 2 * 30:02}",
        "stop": f"{stop // 2}:{stop % 2 * 30:02}",
    }
    plan = with_periods(zone, {"days": ["Saturday-sun"], **times, "downlink": "2 bps"})
    window = Window(at(day) - lead, at(day) - lead + 4 * DAY)
    steps = plan.capacity("default", window)
    assert steps.window == window
    for step, (down, _) in steps:
        for moment in (*range(step.start, step.stop, 900), step.stop - 1):
            clock = datetime.fromtimestamp(moment, ZoneInfo(zone))
            half_hour = clock.hour * 2 + clock.minute // 30
            today = clock.weekday() in (5, 6) and half_hour >= start
            if start < stop:
                inside = today and half_hour < stop
            else:
                inside = today or (clock.weekday() in (6, 0) and half_hour < stop)
            assert down == (2 if inside else 1)


def test_a_later_period_overrides_only_what_it_sets():
    plan = with_periods(
        "UTC", {"downlink": "5 bps", "uplink": "6 bps"}, {"start": "12:00", "uplink": "0"}
    )
    steps = plan.capacity("default", Window(at("2030-01-01"), at("2030-01-02")))
    assert [values for _, values in steps] == [(5, 6), (5, 0)]


_HOURS = st.integers(0, 24).map("{}:00".format)
_PERIODS = st.fixed_dictionaries(
    {"days": st.lists(st.sampled_from(["mon", "wed-fri", "sun"])), "start": _HOURS, "stop": _HOURS},
    optional={"downlink": st.sampled_from(["2 bps", "3 bps"]), "rating_group": st.integers(0, 2)},
)


@settings(max_examples=50)
@given(st.lists(_PERIODS, max_size=5))
def test_the_hours_shown_to_the_operator_make_the_same_plan_again(periods):
    plan = with_periods("UTC", *periods)
    shown = [
        {
            "days": format_days(days),
            "start": format_time_of_day(window.start),
            "stop": format_time_of_day(window.stop),
            "downlink": format_rate(downlink),
            "rating_group": group,
        }
        for days, hours in hours_of(plan.areas["default"])
        for window, (downlink, _, group) in hours
    ]
    again, week = with_periods("UTC", *shown), Window(at("2030-01-01"), at("2030-01-09"))
    assert again.capacity("default", week) == plan.capacity("default", week)
    assert again.prices(["default"], week) == plan.prices(["default"], week)


def test_rating_groups_follow_the_given_order_and_then_their_numbers():
    area = {"name": "a", "tais": ["001-01-0001"], "rating_group": 99}
    assert plan_of(areas=[area]).rating_groups == [10, 20, 99]
    assert plan_of(areas=[area], rating_order=[99]).rating_groups == [99, 10, 20]


@pytest.mark.parametrize(
    ("info", "areas"),
    [
        ({}, ["default"]),
        ({"tais": [{**PLMN, "tac": "00002A"}]}, ["a", "b"]),
        ({"tais": [{**PLMN, "tac": "002a"}, {**PLMN, "tac": "0007"}]}, ["a", "b", "default"]),
        ({"tais": [{**PLMN, "tac": "002a", "nid": "0000000000b"}]}, ["b"]),
        ({"tais": [{"plmnId": {"mcc": "001", "mnc": "001"}, "tac": "002a"}]}, ["default"]),
        ({"ncgis": [{**PLMN, "nrCellId": "00000A001"}]}, ["a"]),
        ({"ecgis": [{**PLMN, "eutraCellId": "0000a01"}]}, ["a"]),
        ({"gRanNodeIds": [{**PLMN, "gNbId": {"bitLength": 24, "gNBValue": "00000A"}}]}, ["b"]),
        ({"gRanNodeIds": [{**PLMN, "ngeNbId": "MacroNGeNB-0001A"}]}, ["b"]),
        ({"gRanNodeIds": [{**PLMN, "eNbId": "HomeeNB-000001a"}]}, ["b"]),
        ({"gRanNodeIds": [{**PLMN, "n3IwfId": "1a"}]}, ["default"]),
    ],
)
def test_places_find_their_areas_also_in_a_stored_plan(info, areas):
    nodes = ["001-01-gnb24-00000a", "001-01-macrongenb-0001a", "001-01-HomeeNB-000001A"]
    cells = {"ncgis": ["001-01-00000a001"], "ecgis": ["001-01-0000A01"]}
    plan = plan_of(
        areas=[
            {"name": "a", "tais": ["001-01-00002a"], **cells},
            {"name": "b", "tais": ["001-01-002a", "001-01-002a@0000000000B"], "ran_nodes": nodes},
        ]
    )
    stored = msgspec.json.decode(msgspec.json.encode(plan), type=Plan)
    assert stored.areas_of(msgspec.convert(info, NetworkAreaInfo)) == areas


@given(st.integers(0, 10**15))
def test_rates_are_written_exactly(rate):
    assert parse_rate(format_rate(rate)) == rate


@pytest.mark.parametrize("text", ["1.5 Gbps", "1500mbps", " 1.5 Gbit/s ", "1500000 kbps"])
def test_rates_are_read_as_people_write_them(text):
    assert parse_rate(text) == 1_500_000_000


AREA = '[[bdt.areas]]\nname = "default"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[bdt]\ntime_zone = "europe/berlin"', ["time_zone", "'Europe/Berlin'"]),
        ('[bdt]\ntime_zone = "Europe"', ["time_zone", "IANA"]),
        ('[bdt]\nmax_ue_rate = "0"', ["max_ue_rate", "above 0"]),
        ('[bdt]\nnwdaf_url = "nwdaf:80"', ["nwdaf_url"]),
        ("[bdt]\nnwdaf_threshold = 101", ["nwdaf_threshold", "percentage"]),
        (AREA + AREA, ["areas", "default is listed more than once"]),
        (AREA + 'downlink = "100 MBps"', ["bdt.areas.0", "downlink", "not a bit rate"]),
        (AREA + 'uplink = "1,5 Gbps"', ["bdt.areas.0", "uplink"]),
        (AREA + 'tais = ["001-01-1"]', ["bdt.areas.0", "tais", "four or six"]),
        (AREA + 'ran_nodes = ["001-01-mast-1"]', ["ran_nodes", "gNB24"]),
        (AREA + "capacity = 1", ["bdt.areas.0", "unknown field capacity"]),
        (AREA + 'periods = [{}, {start = "25:00"}]', ["bdt.areas.0.periods.1", "start"]),
        (AREA + 'periods = [{days = ["m"]}]', ["periods.0", "days", "mon-fri"]),
        ('[[bdt.areas]]\nname = "north"', ["north needs tais"]),
        ('[[bdt.asps]]\nid = "a"\nsd = "000001"', ["bdt.asps.0", "sd needs sst"]),
    ],
)
def test_a_mistake_in_the_plan_is_named(tmp_path, text, words):
    (tmp_path / "nf.toml").write_text(text)
    with pytest.raises(UserError) as raised:
        load(str(tmp_path / "nf.toml"), {}, {})
    assert [word for word in words if word not in str(raised.value)] == []
