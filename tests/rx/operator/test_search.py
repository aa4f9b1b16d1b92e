"""Listing and ending sessions by their filters, through the admin API."""

import asyncio

import pytest

from nf.bsf.lookup import Ue
from nf.rx.procedures.operator import search
from nf.rx.rules.lifecycle import Reason
from nf.rx.store.lists import Between
from nf.store.errors import StoreError
from tests.support.bindings import register
from tests.support.rx import PCF1, PCF2
from tests.support.sessions import AF1, AF2, AGENT, N5, stored, ue

SESSIONS, END = "/admin/v1/rx/sessions", "/admin/v1/rx/end"


async def walk(node, **query):
    items, cursor = [], ""
    while cursor is not None:
        page = (await node.ops.get(SESSIONS, params={**query, "cursor": cursor})).json()
        assert len(page["items"]) <= query.get("limit", 100)
        items, cursor = items + page["items"], page["next"]
    return items


async def ids(node, **query):
    return sorted(each["sessionId"] for each in await walk(node, **query))


async def audited(node):
    entries = (await node.ops.get("/admin/v1/audit")).json()["items"]
    return [(each["action"], each["what"], each["ues"]) for each in entries]


@pytest.fixture
async def four(services):
    await stored(services, "a", PCF1, AF1, who=ue(1))
    await stored(services, "b", PCF2, AF1, who=ue(2))
    await stored(services, "c", N5, AF2, via=AGENT, who=ue(1))
    await stored(services, "d", PCF1, AF2, via=AGENT, who=ue(3))


@pytest.mark.usefixtures("four")
async def test_filters_combine_alike_for_listing_and_ending(node):
    cases = [
        ({"pcf": PCF1}, "ad"),
        ({"pcf": "192.0.2.1"}, "c"),
        ({"pcscf": AF1}, "ab"),
        ({"pcscf": AGENT}, "cd"),
        ({"pcscf": AF2, "pcf": PCF1}, "d"),
        ({"supi": "001010000000001"}, "ac"),
        ({"address": "10.45.0.1"}, "ac"),
        ({"gpsi": "+1 555 0000002"}, "b"),
        ({"supi": ue(1).supi, "pcf": N5}, "c"),
        ({"supi": ue(1).supi, "address": "10.45.0.2"}, ""),
        ({"session": "b "}, "b"),
        ({"session": "b", "pcf": PCF1}, ""),
    ]
    for query, expected in cases:
        assert await ids(node, limit=1, **query) == list(expected), query
        would = (await node.ops.post(f"{END}?dryRun=true", json=query)).json()
        assert sorted(each["sessionId"] for each in would["sample"]) == list(expected), query
    assert [each["reason"] for each in await walk(node)] == [""] * 4
    assert await audited(node) == []


async def test_an_address_names_the_subscriber_who_holds_it_now(node, services):
    former, present = ue(1), ue(2)
    await stored(services, "former", PCF1, who=former)
    await stored(services, "on another address", PCF1, who=present)
    assert await ids(node, address="10.45.0.1") == ["former"]
    await register(node.http, supi=present.supi, ipv4Addr="10.45.0.1")
    assert await ids(node, address="10.45.0.1") == ["on another address"]


async def test_a_ue_without_a_binding_is_found_by_any_address_of_its_prefix(node, services):
    (who := ue(1)).addresses = ["2001:db8:0:1::/64", "02-00-00-00-00-01"]
    await stored(services, "s", PCF1, who=who)
    for address in ("2001:DB8:0:1::7", "2001:db8:0:1::/64", "02:00:00:00:00:01"):
        assert await ids(node, address=address) == ["s"]
    assert await ids(node, address="2001:db8:0:2::7") == []


async def test_all_sessions_of_a_ue_end_although_its_own_list_holds_only_the_latest(node, services):
    await asyncio.gather(*(stored(services, f"s{n}", PCF1) for n in range(80)))
    assert len(await ids(node, supi=ue(1).supi, limit=30)) == 80
    assert (await node.ops.post(END, json={"supi": ue(1).supi})).json()["sessions"] == 80


@pytest.mark.any_topology
async def test_pages_have_each_session_once_while_they_change(node, services, monkeypatch):
    monkeypatch.setattr(search, "BATCH", 3)
    monkeypatch.setattr(search, "MOST_EXAMINED", 5)
    made = {f"{n:02}": await stored(services, f"{n:02}", (PCF1, N5)[n % 2]) for n in range(24)}
    for name, route in list(made.values())[:16]:
        await services.rx_book.lists.add(Between(route.af_name, route.pcf_name), name, 1000)
    seen, cursor = [], ""
    while cursor is not None:
        page = (await node.ops.get(SESSIONS, params={"limit": 4, "cursor": cursor})).json()
        seen, cursor = seen + [each["sessionId"] for each in page["items"]], page["next"]
        for each in page["items"][::2]:
            services.rx_book.forget(*made[each["sessionId"]])
        for each in page["items"][1::2]:
            services.rx_book.list_live(*made[each["sessionId"]])
        if waiting := sorted(made.keys() - set(seen)):
            await services.rx_book.end_same(*made[waiting[0]], Reason.OPERATOR)
    assert sorted(seen) == list(made)


@pytest.mark.usefixtures("four")
async def test_an_ended_session_is_listed_once_as_ending_and_is_audited(node):
    ended = (await node.ops.post(END, json={"pcf": PCF1})).json()
    assert (ended["sessions"], ended["dryRun"], ended["workers"]) == (2, False, 0)
    states = {e["sessionId"]: (e["state"], e["reason"], e["owed"]) for e in await walk(node)}
    assert states["a"] == states["d"] == ("ending", "operator", ["pcscf", "pcf"])
    assert (states["b"], states["c"]) == (("routed", "", []), ("translated", "", []))
    assert await ids(node, pcf=PCF1) == ["a", "d"]
    assert (await node.ops.post(END, json={"pcf": PCF1})).json()["sessions"] == 0
    assert await audited(node) == [("rx.end", "ended 2 Rx sessions", f"pcf {PCF1}")]


async def test_a_session_is_no_longer_listed_once_both_peers_know(node, services):
    name, route = await stored(services, "s", PCF1)
    await services.rx_book.end_same(name, route, Reason.OPERATOR)
    route = await services.rx_book.routes.get(name)
    await services.rx_book.told(name, route, af=True)
    assert [each["owed"] for each in await walk(node)] == [["pcf"]]
    await services.rx_book.told(name, route, pcf=True)
    assert await walk(node) == await walk(node, session="s") == []


async def test_a_session_that_opens_meanwhile_is_spared(node, services):
    await stored(services, "before", PCF1)
    await stored(services, "meanwhile", PCF1, age=-60)
    ended = (await node.ops.post(END, json={"pcf": PCF1})).json()
    assert [each["sessionId"] for each in ended["sample"]] == ["before"]


@pytest.mark.usefixtures("four")
async def test_an_interruption_is_reported_and_audited(node, services, monkeypatch):
    end_same = services.rx_book.end_same

    async def failing(name, route, reason):
        if route.session_id == b"d":
            raise StoreError("it went away")
        return await end_same(name, route, reason)

    monkeypatch.setattr(services.rx_book, "end_same", failing)
    response = await node.ops.post(END, json={"pcf": PCF1})
    assert response.status_code == 503
    assert "1 session had been ended, and another 1 may have been" in response.json()["errors"][1]
    assert (await audited(node))[0][1] == "ended 1 Rx session, and then broke off"


@pytest.mark.usefixtures("four")
async def test_bad_input_ends_nothing(node):
    for body, status in [
        ({}, 400),
        ({"pcf": ""}, 400),
        ({"pcf": PCF1, "supi": " "}, 400),
        ({"pcf": PCF1, "dryRun": True}, 400),
        ({"address": "10.45.0"}, 400),
        ({"pcf": "pcf9.5gc.test"}, 404),
    ]:
        assert (await node.ops.post(END, json=body)).status_code == status, body
    assert (await node.ops.get(SESSIONS, params={"cursor": "x"})).status_code == 400
    assert [each["reason"] for each in await walk(node)] == [""] * 4


async def test_a_session_is_found_by_an_odd_number_that_no_binding_has(node, services):
    await stored(services, "a", PCF1, who=Ue("", "msisdn-017012", ["10.45.0.1"]))
    assert await ids(node, gpsi="0170 12") == ["a"]
    assert (await node.ops.post(END, json={"gpsi": "0170 12"})).status_code == 200
    assert "not understood" in (await node.ops.get(SESSIONS, params={"gpsi": "0170 13"})).text
    assert "not understood" in (await node.ops.post(END, json={"gpsi": "0170 13"})).text


@pytest.mark.usefixtures("four")
async def test_an_older_releases_cursor_skips_no_session(node):
    page = await node.ops.get(SESSIONS, params={"cursor": f"{'1' * 32}-5-{'f' * 32}"})
    assert len(page.json()["items"]) == 4
