import asyncio
import json
from zoneinfo import ZoneInfo

import click
import pytest

from nf.bdt.model.booking import Load
from nf.bdt.model.steps import Window
from nf.bdt.procedures.load import LoadRow
from nf.cli import bdt_chart
from tests.bdt.consumer import (
    DEGRADATIONS,
    MIDNIGHT,
    TWO_AREAS,
    book,
    create,
    degrade,
    hours,
    settled,
    tais,
    warned_at,
    wish,
)


@pytest.fixture
def bdt(nf, redis):
    async def run(*arguments, status=0):
        result = await asyncio.to_thread(nf, "bdt", *arguments, "--redis-url", redis.url)
        assert result.returncode == status, result.stderr
        return result.stderr if status else result.stdout

    return run


def during(start, stop):
    window = hours(start, stop)
    return "--start", window["startTime"], "--stop", window["stopTime"]


async def test_policies_are_listed_and_shown(node, bdt):
    booked = (await book(node.http, wish(aspId="maps\x1b[2J"), 2)).rpartition("/")[2]
    _, offered = await create(node.http, wish(12, 15))
    _, first, second = (line.split() for line in (await bdt("list")).splitlines())
    assert first[:5] == [booked, r"maps\x1b[2J", "default", "booked", hours(9, 10)["startTime"]]
    assert second[:4] == [offered["bdtRefId"], "asp", "default", "offered"]
    (listed,) = json.loads(await bdt("list", "--asp", "asp", "--json"))
    assert listed["bdtPolData"] == offered
    shown = (await bdt("show", booked)).splitlines()
    assert "Per UE    225,000,000 bytes downlink" in shown
    assert [line.split()[-1] for line in shown[-3:]] == ["-", "yes", "-"]
    assert "no BDT policy" in await bdt("show", "none", status=1)


async def test_degrade_warns_and_can_be_undone(serve, store, bdt, receiver):
    node = await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    await book(node.http, wish(nwAreaInfo=tais(2), **warned_at(receiver)))
    where = ("--tai", "001-01-000002", "--area", "north")
    added = json.loads(await bdt("degrade", "--factor", "0.1", *during(8, 9), *where, "--json"))
    assert (await receiver.received(1))[0].json["nwAreaInfo"] == tais(2)
    assert (await node.ops.get(DEGRADATIONS)).json() == [added]
    row = (await bdt("degradations", "list")).splitlines()[1].split()
    assert row == [added["id"], *hours(8, 9).values(), "0.1", "north,south", "operator"]
    await bdt("degradations", "delete", added["id"])
    await bdt("degradations", "delete", added["id"], status=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--factor", "nan", "--stop", "+1h"), "--factor"),
        (("--factor", "0", "--stop", "tomorrow"), "--stop must be an RFC 3339 time"),
        (("--factor", "0", *during(9, 8)), "later than --start"),
        (("--factor", "0", *during(-100, -90)), "the window is wholly in the past"),
        (("--factor", "0", "--stop", "+1h", "--area", "west"), "no area west; it has default"),
        (("--factor", "0", "--stop", "+1h", "--tai", "42"), "MCC-MNC-ID"),
    ],
)
async def test_a_bad_degradation_is_explained(bdt, arguments, words):
    assert words in await bdt("degrade", *arguments, status=2)


async def test_degrading_a_place_that_no_area_lists_says_what_it_does(serve, store, nf, redis):
    await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    where = ("--ncgi", "001-01-00000000a", "--tai", "001-01-000009", "--tai", "001-01-0001")
    line = ("bdt", "degrade", "--factor", "0", "--stop", "+1h", *where, "--redis-url", redis.url)
    result = await asyncio.to_thread(nf, *line)
    assert result.returncode == 0
    assert result.stderr == "nf: no area lists 001-01-000009, so all of default is degraded\n"


async def test_load_uses_the_servers_plan_and_is_plain_text_in_a_pipe(serve, store, bdt):
    node = await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    await create(node.http, wish(8, 10, 0.12, nwAreaInfo=tais(1)))
    await degrade(node, 9, 10, 0.5)
    drawn = await bdt("load", "--area", "north", *during(0, 24))
    assert drawn.isascii()
    assert "\x1b" not in drawn
    rows = {line.split()[3]: line.split()[4:9] for line in drawn.splitlines()[2:26]}
    assert rows["07:00"][1:] == ["0%", "of", "100", "Mbps"]
    assert rows["08:00"][1:] == ["60%", "of", "100", "Mbps"]
    assert rows["09:00"][1:] == ["120%", "of", "50", "Mbps"]
    assert [set(rows[at][0]) for at in ("07:00", "08:00", "09:00")] == [{"."}, {*"#."}, {*"#!"}]
    north = json.loads(await bdt("load", "--json"))["north"]
    assert {"booked": 60_000_000, "capacity": 50_000_000} in [row["downlink"] for row in north]


def test_the_chart_fits_a_narrow_terminal():
    loads = Load(1, 999_900_000), Load(5, 0)
    rows = [LoadRow(Window(MIDNIGHT, MIDNIGHT + 60), *loads)]
    lines = [
        click.unstyle(x) for x in bdt_chart.draw("a", rows, ZoneInfo("UTC"), bdt_chart.BLOCKS, 80)
    ]
    assert max(map(len, lines)) <= 80
    assert lines[2].split()[4:] == [
        "█░░░░░░░░░░",
        "<1%",
        "of",
        "999.9",
        "Mbps",
        "!",
        "over",
        "of",
        "0",
        "bps",
    ]
    assert lines[1].index("UPLINK") == lines[2].index("!")
