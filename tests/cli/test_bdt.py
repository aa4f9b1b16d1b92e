import asyncio
import contextlib
import json
import time
from zoneinfo import ZoneInfo

import click
import pytest

from nf.bdt.model.booking import Load
from nf.bdt.model.timeline import Window
from nf.bdt.procedures.load import LoadRow
from nf.bdt.store.keys import CONDITIONS
from nf.cli.bdt import chart
from nf.cli.main import main
from nf.sbi.types import parse_date_time
from tests.bdt import af
from tests.bdt.consumer import (
    DEGRADATIONS,
    MIDNIGHT,
    TWO_AREAS,
    book,
    create,
    degrade,
    holds_no_policy,
    hours,
    settled,
    tais,
    warned_at,
    wish,
)
from tests.bdt.replica import Replica
from tests.support.commands import invoke, terminal


@pytest.fixture
def command(redis):
    async def run(*arguments, status=0):
        result = await asyncio.to_thread(invoke, "bdt", *arguments, "--redis-url", redis.url)
        assert result.exit_code == status, result.stderr
        return result

    return run


@pytest.fixture
def bdt(command):
    async def run(*arguments, status=0):
        result = await command(*arguments, status=status)
        return result.stderr if status else result.stdout

    return run


@pytest.fixture
def on_terminal(redis):
    def run(*arguments):
        with terminal() as shown, contextlib.suppress(SystemExit):
            main(["bdt", *arguments, "--redis-url", redis.url])
        lines = click.unstyle(shown()).splitlines()
        assert max(map(len, lines)) <= 80
        return lines

    return lambda *arguments: asyncio.to_thread(run, *arguments)


def id_of(path):
    return path.rpartition("/")[2]


def during(start, stop):
    window = hours(start, stop)
    return "--start", window["startTime"], "--stop", window["stopTime"]


async def test_policies_are_listed_and_shown(node, bdt):
    booked = id_of(await book(node.http, wish(aspId="maps\x1b[2J"), 2))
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


async def test_degrading_a_place_that_no_area_lists_says_what_it_does(serve, store, command):
    await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    where = ("--ncgi", "001-01-00000000a", "--tai", "001-01-000009", "--tai", "001-01-0001")
    result = await command("degrade", "--factor", "0", "--stop", "+1h", *where)
    assert result.stderr.splitlines()[1:] == [
        "nf: no area lists 001-01-000009, so all of default is degraded"
    ]


async def test_times_may_lack_seconds_and_have_several_units(bdt):
    start = hours(8, 9)["startTime"].replace(":00Z", "Z")
    added = await bdt("degrade", "--factor", "0", "--start", start, "--stop", "+1h30m", "--json")
    assert json.loads(added)["timeWindow"] == hours(8, 9.5)
    (first, *_) = json.loads(await bdt("load", "--start", "+1h30m", "--json"))["default"]
    begins = parse_date_time(first["timeWindow"]["startTime"]).timestamp()
    assert begins == pytest.approx(time.time() + 5400, abs=600)


async def test_bookings_that_no_longer_fit_are_shown(node, command, bdt, on_terminal):
    hit, spared = [id_of(await book(node.http, wish(at, at + 1, 0.6))) for at in (8, 9)]
    before = await bdt("list")
    result = await command("degrade", "--factor", "0.5", *during(8, 9))
    warning = [
        "Warning: 1 booking no longer fits the capacity:",
        f"  {hit} of asp, which gets no warnings",
    ]
    assert result.stderr.splitlines()[1:] == warning
    elsewhen = await command("degrade", "--factor", "0", *during(14, 15))
    assert elsewhen.stderr.splitlines()[1:] == []
    result = await command("list")
    assert (result.stdout, result.stderr.splitlines()) == (before, warning)
    listed = json.loads(await bdt("list", "--json"))
    assert [(p["id"], p["overbooked"]) for p in listed] == [(hit, True), (spared, False)]
    assert [row.split()[0] for row in (await bdt("list", "--overbooked")).splitlines()] == [
        "ID",
        hit,
    ]
    assert "no longer fits" in (await command("show", hit)).stderr
    shown = "\n".join(await on_terminal("list"))
    assert shown.index(hit) < shown.index("overbooked") < shown.index(spared)


async def test_the_commands_say_who_is_warned_and_who_cannot_be(
    node, store, command, receiver, on_terminal
):
    told = id_of(await book(node.http, wish(8, 11, 0.2, **warned_at(receiver))))
    stuck = id_of(await book(node.http, wish(8, 9, 0.1, **warned_at(receiver))))
    outage = ("degrade", "--factor", "0", *during(8, 9))
    said = (await command(*outage, "--dry-run")).stderr
    assert f"{told} of asp, which would be warned" in said
    assert f"{stuck} of asp, which cannot be warned: no other window fits" in said
    added = json.loads((await command(*outage, "--json")).stdout)
    await settled(store)
    again = await command(*outage, "--json")
    assert (json.loads(again.stdout), "nothing is added" in again.stderr) == (added, True)
    assert f"{told} of asp, which has been warned" in (await command("list")).stderr
    assert "Warning   no other window" in (await command("show", stuck)).stdout
    assert "no other window" in "".join(await on_terminal("list", "--overbooked"))
    said = (await command("degrade", "--factor", "0", *during(9, 10), "--dry-run")).stderr
    assert f"{told} of asp, which would be warned" in said
    said = (await command("degradations", "delete", added["id"])).stderr
    assert f"{stuck} of asp, which fits again" in said


async def test_a_dry_run_names_the_store_says_what_would_happen_and_changes_nothing(
    node, store, redis, command
):
    path = await book(node.http, wish(8, 9, 0.6))
    old = (await degrade(node, 12, 13)).json()
    await settled(store)
    version = await store.read("HGET", CONDITIONS, "version")
    for arguments, words in [
        (("degrade", "--factor", "0.5", *during(8, 9)), "1 booking would no longer fit"),
        (("degrade", "--factor", "0.6", *during(8, 9)), "that it touches would still fit"),
        (("degrade", "--factor", "0", *during(8, 9), "--json"), f'    "{id_of(path)}"'),
        (("degradations", "delete", old["id"].upper()), f"Would delete degradation {old['id']}"),
        (("delete", id_of(path)), "Would delete 1 policy and free 1 booking."),
    ]:
        result = await command(*arguments, "--dry-run")
        assert result.stderr.startswith(f"Store: {redis.url} ")
        assert words in result.output
    await command("degradations", "delete", "none", "--dry-run", status=1)
    assert await store.read("HGET", CONDITIONS, "version") == version
    assert (await node.http.get(path)).status_code == 200


async def test_delete_takes_ids_and_locations_and_all_or_none(node, redis, bdt):
    of_nef = id_of(await book(node.http, wish()))
    of_af = (await af.subscribe(node.http, af.transfer(12, 15)))["self"]
    assert "AF        af1" in await bdt("show", of_af)
    assert "no BDT policy has the id none" in await bdt("delete", of_nef, "none", status=1)
    assert len(json.loads(await bdt("list", "--json"))) == 2
    said = await bdt("delete", of_nef.upper(), of_af, of_nef)
    assert said.endswith("Deleted 2 policies and freed 1 booking.\n")
    assert holds_no_policy(redis)


async def test_plan_shows_the_plan_in_force_and_not_that_of_the_commands_settings(store, bdt):
    assert "the store has no plan yet" in await bdt("plan")
    places = {
        "tais": ["001-01-00002a@0000000000a"],
        "ran_nodes": ["001-01-gNB24-00000a", "001-01-MacroeNB-0001a"],
    }
    night = {"days": ["sat"], "start": "23:00", "stop": "06:30", "downlink": "8 Gbps"}
    areas = [{"name": "city", **places, "periods": [night]}]
    await Replica(store, "pod-a", areas=areas, time_zone="Asia/Tokyo").start()
    await Replica(store, "pod-b").start()
    report = json.loads(await bdt("plan", "--area", "city", "--json"))
    assert (report["timeZone"], report["builtIn"]) == ("Asia/Tokyo", False)
    assert [(r["host"], r["agrees"]) for r in report["replicas"]] == [
        ("pod-a", True),
        ("pod-b", False),
    ]
    assert [area["places"] for area in report["areas"]] == [places]
    assert [line.split()[:4] for line in (await bdt("plan")).splitlines()[-5:]] == [
        ["mon-fri", "00:00", "24:00", "1"],
        ["sat", "00:00", "23:00", "1"],
        ["sat", "23:00", "24:00", "8"],
        ["sun", "00:00", "06:30", "8"],
        ["sun", "06:30", "24:00", "1"],
    ]
    assert "no area west" in await bdt("plan", "--area", "west", status=1)


async def test_many_areas_are_summed_up(serve, store, bdt, on_terminal):
    areas = [{"name": f"a{n}", "tais": [f"001-01-{n:06x}"]} for n in range(30)]
    node = await serve(bdt={"areas": areas})
    await settled(store)
    await create(node.http, wish(8, 9, 0.6, nwAreaInfo=tais(3)))
    await create(node.http, wish(9, 10, 0.7, nwAreaInfo=tais(4)))
    await degrade(node, 8, 9, 0.5)
    _, first, second, _, total, _ = await on_terminal("load", *during(0, 24))
    assert first.split()[:5] + first.split()[-1:] == ["a3", "120%", "of", "500", "Mbps", "08:00"]
    assert second.split()[:2] == ["a4", "70%"]
    assert total == "31 areas: 2 with bookings, 1 overloaded."
    assert (await bdt("load")).count("Area ") == 31
    assert total in await bdt("load", "--summary")
    assert "Area a3" in await on_terminal("load", "--area", "a3")
    assert len(await on_terminal("plan")) < 31 + 10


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
    lines = [click.unstyle(x) for x in chart.draw("a", rows, ZoneInfo("UTC"), chart.BLOCKS, 80)]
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
