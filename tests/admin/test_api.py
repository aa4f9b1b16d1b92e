"""The admin API does what the commands do."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadtest.rx import messages
from nf.base.paging import page_of
from nf.bsf.procedures.operator import search
from nf.rx.store.keys import LISTS
from tests.bdt.consumer import DEGRADATIONS, create, hours, wish
from tests.pfd.support import SOUTH
from tests.support import bindings as bsf
from tests.support.bindings import PCF_A, SUPI, found, register
from tests.support.node import eventually
from tests.support.rx import PCF1, UE, bind

ADMIN = "/admin/v1"
CSV = "applicationId,pfdId,domainName\nvideo,p,Video.example.com\na/b c,p,maps.example.com\n"


async def get(node, path, **query):
    response = await node.ops.get(ADMIN + path, params=query)
    assert response.status_code == 200, response.text
    return response.json()


async def walk(node, path, **query):
    items, cursor = [], ""
    while cursor is not None:
        page = await get(node, path, **query, cursor=cursor)
        assert len(page["items"]) <= query["limit"]
        items, cursor = items + page["items"], page["next"]
    return items


@given(st.sets(st.text(min_size=1)), st.integers(1, 5))
def test_pages_hold_each_item_once_and_in_order(names, limit):
    seen, cursor = [], ""
    while cursor is not None:
        page = page_of(names, str, limit, cursor)
        seen, cursor = seen + page.items, page.next
    assert seen == sorted(names)


@pytest.mark.any_topology
@pytest.mark.parametrize("seconds", [0, 5], ids=["in a hurry", "at leisure"])
async def test_every_search_for_bindings_pages_to_the_end(node, monkeypatch, seconds):
    monkeypatch.setattr(search, "PAGE_SECONDS", seconds)
    paths = await asyncio.gather(
        *(
            register(
                node.http,
                ipv4Addr=f"10.45.{n % 3}.{n}",
                pcfId=PCF_A,
                ipv4FrameRouteList=[f"10.45.3.{n}/32"],
            )
            for n in range(23)
        )
    )
    of_ue = await bsf.create(
        node.http, bsf.UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "a.example"}
    )
    sessions = sorted(path[-32:] for path in paths)
    searches = [{"subnet": "10.45.0.0/22"}, {"subnet": "10.0.0.0/8"}, {"pcf": "pcf.example.org"}]
    for query in [*searches, *([{"pcfId": PCF_A}] if seconds else [])]:
        assert (
            sorted(b["id"] for b in await walk(node, "/bsf/bindings", limit=4, **query)) == sessions
        )
    for query in ({}, {"supi": SUPI[5:]}):
        listed = await walk(node, "/bsf/bindings", limit=5, **query)
        assert sorted(each["id"] for each in listed) == sorted([*sessions, of_ue[-32:]])


async def test_a_binding_is_found_explained_and_deleted(node):
    name = (await register(node.http, ipv6Prefix="2001:db8::/64"))[-32:]
    (listed,) = (await get(node, "/bsf/bindings", address="2001:db8::7"))["items"]
    assert (listed["id"], listed["binding"]["supi"]) == (name, SUPI)
    assert (await get(node, "/bsf/discovery", address="2001:db8::7"))["binding"]["id"] == name
    assert (await get(node, "/bsf/discovery", supi=SUPI, dnn="ims"))["outcome"] == "miss"
    assert (await get(node, "/bsf/discovery"))["outcome"] == "refused"
    path = f"{ADMIN}/bsf/bindings/{name}"
    assert (await node.ops.delete(path + "?dryRun=true")).json()["id"] == name
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    assert [(await node.ops.delete(path)).status_code for _ in range(2)] == [200, 404]
    assert await found(node.http, ipv4Addr="10.45.0.2") == 204


@pytest.mark.parametrize(
    ("method", "path", "body", "named"),
    [
        ("GET", "/bsf/bindings?adress=10.45.0.2", None, "did you mean address"),
        ("GET", "/bsf/bindings?ue=1", None, "is unknown"),
        ("GET", "/bsf/bindings?address=10.45.0", None, "address: 10.45.0 is not"),
        ("GET", "/bsf/bindings?limit=1001", None, "limit"),
        ("GET", "/bsf/bindings?cursor=x", None, "cursor"),
        ("POST", "/bsf/purge", {}, "give pcf"),
        ("POST", "/bsf/purge", {"dnn": "internet"}, "give pcf"),
        ("POST", "/bsf/purge", {"supi": SUPI, "dryRun": True}, "dryRun"),
        ("POST", "/bsf/purge?dry_run=true", {"supi": SUPI}, "did you mean dryRun"),
        ("POST", "/bsf/purge?dryRun=yes", {"supi": SUPI}, "dryRun"),
        ("POST", "/nrf/register", {"dryRun": True}, "takes no body"),
        ("POST", "/nrf/deregister", None, "no NRF is configured"),
        ("POST", "/store/switchover", None, "needs a redis+sentinel"),
        ("DELETE", "/bdt/degradations/x?dry-run=1", None, "did you mean dryRun"),
    ],
)
async def test_a_slip_is_named_and_changes_nothing(node, method, path, body, named):
    await register(node.http)
    response = await node.ops.request(method, ADMIN + path, json=body)
    assert response.status_code == 400
    assert named in response.json()["detail"]
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_pfds_are_applied_searched_exported_and_deleted(node):
    async def apply(content, query=""):
        return (await node.ops.post(f"{ADMIN}/pfd/apply?{query}", content=content)).json()

    assert (await apply(CSV.encode("utf-16"), "dryRun=true"))["added"] == ["video", "a/b c"]
    assert await walk(node, "/pfd/applications", limit=1) == []
    await apply(CSV)
    names = [each["applicationId"] for each in await walk(node, "/pfd/applications", limit=1)]
    assert names == ["a/b c", "video"]
    for text, count in (("VIDEO.EX", 1), ("example", 2), ("domainNames", 0)):
        assert len(await walk(node, "/pfd/applications", limit=9, search=text)) == count
    exported = (await node.ops.get(f"{ADMIN}/pfd/export?format=csv")).content
    assert (await node.ops.delete(f"{ADMIN}/pfd/applications/a%2Fb%20c")).json()["removed"] == [
        "a/b c"
    ]
    assert (await apply(exported))["kept"] == ["a/b c"]
    assert (await apply(exported, "merge=off"))["added"] == ["a/b c"]
    assert len((await apply("applicationId,pfdId,url\n,p,u\n,q,u\n"))["errors"]) == 2
    assert (await apply("applications: []" + " " * (2 << 20), "prune=true"))["removed"] != []
    assert (await node.http.get(f"{SOUTH}/applications/video")).status_code == 404


async def test_transfers_and_subscribers(node, receiver):
    wanted = wish(8, 9, load=0.9, notifUri=receiver.url, warnNotifReq=True)
    name = (await create(node.http, wanted))[0].rpartition("/")[2]
    outage = {"timeWindow": hours(8, 9), "capacityFactor": 0.5}
    forecast = (await node.ops.post(DEGRADATIONS + "?dryRun=true", json=outage)).json()
    assert [each["id"] for each in forecast["overbooked"]] == [name]
    assert await get(node, "/bdt/degradations") == []
    (area,) = await walk(node, "/bdt/load", limit=1)
    assert max(row["downlink"]["booked"] for row in area["rows"]) == 900_000_000
    assert [each["id"] for each in await walk(node, "/subscriptions", limit=1)] == [name]
    await node.ops.delete(f"{ADMIN}/subscriptions/{name}")
    assert [each["active"] for each in await walk(node, "/subscriptions", limit=1)] == [False]
    await node.ops.delete(f"{ADMIN}/bdt/policies/{name}")
    assert await walk(node, "/bdt/policies", limit=1) == []


async def test_it_answers_as_the_commands_print(serve, operator):
    node = await serve(ops={"read_token": "s3cret"})
    node.ops.headers["authorization"] = "Bearer s3cret"
    await create(node.http, wish())
    assert (await get(node, "/bdt/policies"))["items"] == await operator.json("bdt", "list")
    assert (await get(node, "/status"))["counts"]["bdtPolicies"] == 1
    assert (await get(node, "/config"))["ops"]["read_token"] == "***"


async def test_a_ue_s_rx_sessions_are_listed_while_they_last_and_leave_no_key(core, redis):
    await core.pcf()
    node = await core.replica()
    pcscf, path = await core.pcscf(node), await bind(node.http)

    async def sessions(**query):
        page = await get(node, "/rx/sessions", **query)
        return [(each["sessionId"], each["pcf"]) for each in page["items"]]

    for session in ("first", "second"):
        await pcscf.ask(messages.aar(session, UE))
    assert await sessions(address=UE) == [("second", PCF1), ("first", PCF1)]
    await node.http.delete(path)
    await pcscf.ask(messages.termination("second"))
    assert await sessions(supi=SUPI) == [("first", PCF1)]
    await pcscf.ask(messages.termination("first"))
    # The peers stay on the list of lists for an hour, which shows that they have drained.
    await eventually(lambda: not [key for key in set(redis.keys()) - {LISTS} if b"nf:rx" in key])
