"""Each change of an operator is made and recorded once, and only as its dry run has shown it."""

import asyncio

import pytest

from tests.bdt.consumer import create as negotiate
from tests.bdt.consumer import wish
from tests.pfd.support import provision, subscribe
from tests.support.bindings import SUBSCRIPTIONS, SUPI, create, found, register
from tests.support.node import eventually
from tests.support.rx import PCF1
from tests.support.sessions import stored

ADMIN = "/admin/v1"
CALLBACK = "http://127.0.0.1:9/never-called"


def bsf_subscription(uri):
    events = ["PCF_PDU_SESSION_BINDING_REGISTRATION"]
    pair = {"snssai": {"sst": 1}, "dnn": "internet"}
    return {
        "events": events,
        "notifUri": uri,
        "notifCorreId": "c",
        "supi": SUPI,
        "snssaiDnnPairs": pair,
    }


async def entries(node):
    return (await node.ops.get(f"{ADMIN}/audit")).json()["items"]


async def at_once(nodes, method, path, **options):
    asked = (node.ops.request(method, ADMIN + path, **options) for node in nodes * 2)
    return await asyncio.gather(*asked)


def statuses(responses):
    return sorted(each.status_code for each in responses)


@pytest.fixture
async def nodes(serve):
    return [await serve(), await serve()]


@pytest.mark.any_topology
async def test_a_subscription_of_each_service_ends_once_and_its_callback_is_recorded(nodes):
    node, uri = nodes[0], f"{CALLBACK}?key=s3cret"
    await create(node.http, SUBSCRIPTIONS, bsf_subscription(uri))
    await subscribe(node.http, uri)
    await negotiate(node.http, wish(notifUri=uri, warnNotifReq=True))
    for row in (await node.ops.get(f"{ADMIN}/subscriptions")).json()["items"]:
        path = f"/subscriptions/{row['id']}"
        # A BDT policy is still there when its warnings are off.
        again = 200 if row["service"] == "bdt" else 404
        answers = await at_once(nodes, "DELETE", path)
        assert statuses(answers) == [200, again, again, again]
        assert sum(each.json().get("active", False) for each in answers) == 1
        assert (await node.ops.delete(ADMIN + path)).status_code == again
    recorded = [(each["what"].split()[1], each["ues"]) for each in await entries(node)]
    assert sorted(recorded) == [(name, f"callback {CALLBACK}") for name in ("bdt", "bsf", "pfd")]


async def test_a_policy_without_warnings_does_not_keep_others_from_ending(node, operator):
    await subscribe(node.http, CALLBACK)
    await negotiate(node.http, wish(notifUri=CALLBACK, warnNotifReq=False))
    ids = [each["id"] for each in await operator.json("subscriptions", "list")]
    ended = await operator.json("subscriptions", "delete", *ids)
    assert [(each["service"], each["active"]) for each in ended] == [("pfd", True), ("bdt", False)]
    assert [each["what"].split()[1] for each in await entries(node)] == ["pfd"]


@pytest.mark.any_topology
async def test_a_dropped_subscription_is_a_finding(serve, store, receiver):
    node = await serve(notifier={"retry_initial": 0.02, "retry_max": 0.05, "drop_after": 0.1})
    receiver.respond = lambda _: 503
    await subscribe(node.http, receiver.url)
    await provision(store, {"video": {"p": "u"}})

    async def warnings():
        findings = (await node.ops.get(f"{ADMIN}/status")).json()["findings"]
        return [each["what"] for each in findings if each["alert"] == "NfSubscriptionDropped"]

    await eventually(warnings)
    assert await warnings() == ["1 subscription was dropped in the last hour"]


async def test_the_command_searches_subscribers(node, operator):
    for name in ("east", "west"):
        await subscribe(node.http, f"{CALLBACK}/{name}")
    listed = await operator.json("subscriptions", "list", "--search", " 'WEST' ")
    assert [each["uri"] for each in listed] == [f"{CALLBACK}/west"]


async def test_bindings_and_sessions_go_once(nodes):
    node = nodes[0]
    path = f"/bsf/bindings/{(await register(node.http))[-32:]}"
    assert statuses(await at_once(nodes, "DELETE", path)) == [200, 404, 404, 404]
    await register(node.http)
    purges = await at_once(nodes, "POST", "/bsf/purge", json={"supi": SUPI})
    assert sum(each.json()["bindings"] for each in purges) == 1
    await stored(node.app.services, "call", PCF1)
    ends = await at_once(nodes, "POST", "/rx/end", json={"session": "call"})
    assert sum(each.json()["sessions"] for each in ends) == 1
    actions = [each["action"] for each in await entries(node)]
    assert actions == ["rx.end", "bindings.purge", "bindings.delete"]


async def test_leaving_and_rejoining_the_nrf_are_recorded_once(serve, receiver):
    nodes = [await serve(nrf={"uri": receiver.url}) for _ in range(2)]
    assert statuses(await at_once(nodes, "POST", "/nrf/deregister")) == [200] * 4
    rejoined = await at_once(nodes, "POST", "/nrf/register")
    assert sum(each.json()["wasWithdrawn"] for each in rejoined) == 1
    actions = [each["action"] for each in await entries(nodes[0])]
    assert actions == ["nrf.register", "nrf.deregister"]


async def test_what_has_changed_since_its_dry_run_stays(node):
    binding = await register(node.http)
    subscription = await create(node.http, SUBSCRIPTIONS, bsf_subscription(CALLBACK))
    paths = [f"{ADMIN}/bsf/bindings/{binding[-32:]}", f"{ADMIN}/subscriptions/{subscription[-32:]}"]

    async def seen(path):
        return {"seen": (await node.ops.delete(path, params={"dryRun": "true"})).json()["seen"]}

    before = [await seen(path) for path in paths]
    patch = {"content-type": "application/merge-patch+json"}
    await node.http.patch(binding, json={"pcfFqdn": "new.example.org"}, headers=patch)
    await node.http.put(subscription, json=bsf_subscription(f"{CALLBACK}/new"))
    for path, old in zip(paths, before, strict=True):
        assert (await node.ops.delete(path, params=old)).status_code == 409
    assert await entries(node) == []
    for path in paths:
        assert (await node.ops.delete(path, params=await seen(path))).status_code == 200


async def test_what_has_come_since_a_dry_run_is_spared(node):
    await register(node.http)
    await stored(node.app.services, "before", PCF1)
    bodies = {"/bsf/purge": {"subnet": "10.45.0.0/24"}, "/rx/end": {"pcf": PCF1}}

    async def post(path, body=None, **query):
        return await node.ops.post(ADMIN + path, json=body or bodies[path], params=query)

    seen = {path: (await post(path, dryRun="true")).json()["seen"] for path in bodies}
    await asyncio.sleep(0.01)
    await register(node.http, ipv4Addr="10.45.0.3")
    await stored(node.app.services, "after", PCF1, age=0)
    for path in bodies:
        assert (await post(path, seen="²-")).status_code == 409
        assert (await post(path, {"supi": SUPI}, seen=seen[path])).status_code == 409
        done = (await post(path, seen=seen[path])).json()
        assert len(done["sample"]) == 1
    assert await found(node.http, ipv4Addr="10.45.0.3") == "pcf.example.org"
