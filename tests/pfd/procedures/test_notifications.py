import pytest

from loadtest.stores import Deployment
from nf.pfd.procedures.notifications import MAX_FAILED
from nf.pfd.service import Pfdf
from nf.pfd.settings import PfdSettings
from nf.sbi.message import NO_CONTENT
from nf.store.patterns.scanning import scan
from tests.pfd.support import (
    NORTH,
    create,
    data,
    fetch_all,
    management,
    pfd,
    provision,
    replay,
    settled,
    subscribe,
)
from tests.support.node import eventually, metric, start_node
from tests.support.receiver import Received

pytestmark = pytest.mark.any_topology

NO_NOTIFIER = {"enabled": False}


@pytest.fixture
def change(store, receiver):
    """Makes the catalogue so, and returns what was sent because of it."""

    async def change(catalogue):
        before = len(receiver.requests)
        await provision(store, catalogue, prune=True)
        await settled(store)
        replay(receiver.requests)
        return [item for request in receiver.requests[before:] for item in request.json]

    return change


def full(name, **urls):
    return {"applicationId": name, "pfds": [pfd(*item) for item in urls.items()]}


def report(*names):
    return 200, [{"applicationId": names, "pfdError": {"cause": "INSUFFICIENT_RESOURCES"}}]


async def stored_keys(store):
    """The keys that stay. A retry leaves an entry in the queues until the notifier lists them."""

    async def no_queue_is_left():
        return not await store.read("EXISTS", b"nf:{pfd}:outbox:queues")

    await eventually(no_queue_is_left)
    return {key.decode() async for keys in scan(store, b"nf:{pfd}:*") for key in keys}


async def test_a_plain_subscriber_gets_the_full_set_and_removals(node, receiver, change, contract):
    await subscribe(node.http, f"{receiver.url}/smf/a%2Fb?x=1")
    assert await change({"a": {"p": "1", "q": "1"}}) == [full("a", p="1", q="1")]
    assert await change({"a": {"p": "1", "q": "2"}}) == [full("a", p="1", q="2")]
    assert await change({"a": {"q": "2", "p": "1"}}) == []
    assert await change({}) == [{"applicationId": "a", "removalFlag": True}]
    assert {(r.method, r.path, r.headers["content-type"]) for r in receiver.requests} == {
        ("POST", "/smf/a%2Fb?x=1", "application/json")
    }


@pytest.mark.parametrize(
    ("given", "posted"), [("", "/notify"), ("/smf/", "/smf/notify"), ("/s?a=/", "/s/notify?a=/")]
)
async def test_a_setting_appends_notify(serve, receiver, change, given, posted):
    node = await serve(pfd={"append_notify": True})
    await subscribe(node.http, receiver.url + given)
    await change({"a": {"p": "1"}})
    assert receiver.requests[0].path == posted


async def test_a_subscriber_hears_only_of_its_applications(node, receiver, change):
    await subscribe(node.http, receiver.url, applicationIds=["a", "a"])
    assert await change({"ab": {"p": "1"}}) == []
    assert await change({"ab": {"p": "2"}, "a": {"p": "1"}}) == [full("a", p="1")]


async def test_partial_updates_build_on_what_was_acknowledged(node, receiver, change, contract):
    await change({"a": {"p": "1", "q": "1", "r": "1"}})
    await subscribe(node.http, receiver.url, "1")
    assert await change({"a": {"p": "1", "q": "1", "r": "2"}}) == [full("a", p="1", q="1", r="2")]
    assert await change({"a": {"p": "1", "r": "3", "s": "1"}}) == [
        {
            "applicationId": "a",
            "partialFlag": True,
            "pfds": [pfd("r", "3"), pfd("s", "1"), {"pfdId": "q"}],
        }
    ]
    await change({})
    assert await change({"a": {"p": "1"}}) == [full("a", p="1")]


async def test_dn_protocol_goes_only_to_those_who_negotiated_it(node, receiver):
    for features in "02":
        await subscribe(node.http, f"{receiver.url}/{features}", features)
    content = {"pfdId": "p", "domainNames": ["example.org"], "dnProtocol": "TLS_SNI"}
    await create(node.http, {"externalAppId": "a", "pfds": {"p": content}})
    sent = {r.path: r.json[0]["pfds"][0].get("dnProtocol") for r in await receiver.received(2)}
    assert sent == {"/0": None, "/2": "TLS_SNI"}


async def test_what_was_applied_but_not_acknowledged_is_undone(node, store, receiver, change):
    await subscribe(node.http, receiver.url, "1")
    original = {"a": {"p": "1", "q": "1"}}
    await change(original)
    receiver.respond = lambda _: 500
    await provision(store, {"a": {"p": "2", "extra": "1"}, "b": {"p": "1"}})
    await receiver.received(2)
    await provision(store, original, prune=True)
    receiver.respond = lambda _: 204
    await settled(store)
    assert replay(receiver.requests) == await fetch_all(node.http)


async def test_a_notification_that_overtook_a_newer_one_is_put_right(serve, store, receiver):
    node, producer = await serve(notifier=NO_NOTIFIER), Pfdf(PfdSettings(), store).notifications
    name = (await subscribe(node.http, receiver.url, "1")).rpartition("/")[2]
    await provision(store, {"a": {"p": "1"}})
    older = await producer.prepare(name)
    await provision(store, {"a": {"p": "2"}})
    newer = await producer.prepare(name)
    await producer.acknowledge(name, newer, NO_CONTENT)
    assert await producer.prepare(name) is None
    await producer.acknowledge(name, older, NO_CONTENT)
    repair = await producer.prepare(name)
    assert Received("POST", "", {}, repair.body).json == [full("a", p="2")]


async def test_reported_applications_go_out_in_full_next_time(node, receiver, change, caplog):
    await subscribe(node.http, receiver.url, "1")
    await change({"a": {"p": "1", "q": "1"}, "b": {"p": "1", "q": "1"}})
    before = metric("nf_pfd_reported_failures_total")
    receiver.respond = lambda _: report("a", "never-sent")
    await change({"a": {"p": "2", "q": "1"}, "b": {"p": "2", "q": "1"}})
    assert metric("nf_pfd_reported_failures_total") == before + 1
    (logged,) = (r for r in caplog.records if "could not apply" in r.message)
    assert logged.applications == ["a"]
    assert "INSUFFICIENT_RESOURCES" in logged.reason

    receiver.respond = lambda _: (200, b"OK")
    assert await change({"a": {"p": "2", "q": "1"}, "b": {"p": "3", "q": "1"}}) == [
        {**full("b", p="3"), "partialFlag": True},
        full("a", p="2", q="1"),
    ]
    assert await change({"a": {"p": "3", "q": "1"}, "b": {"p": "3", "q": "1"}}) == [
        {**full("a", p="3"), "partialFlag": True}
    ]


async def test_more_failures_than_are_listed_still_go_out_in_full(node, store, receiver):
    names = [f"app{n}" for n in range(MAX_FAILED + 50)]
    await subscribe(node.http, receiver.url, "1")
    receiver.respond = lambda _: report(*names)
    await provision(store, {name: {"p": "1", "q": "1"} for name in names})
    await settled(store)
    receiver.requests.clear()
    receiver.respond = lambda _: 204
    await provision(store, {name: {"p": "2", "q": "1"} for name in names})
    await settled(store)
    assert replay(receiver.requests) == await fetch_all(node.http)


async def test_changes_made_while_no_notifier_runs_coalesce(serve, store, receiver):
    node = await serve(notifier=NO_NOTIFIER)
    await subscribe(node.http, receiver.url, "1")
    for number in range(40):
        await provision(store, {"a": {f"p{number}": "1"}})
    await serve()
    await settled(store)
    assert [request.json for request in receiver.requests] == [[full("a", p39="1")]]


async def test_a_large_backlog_is_split_and_misses_nothing(serve, store, receiver):
    catalogue = {f"app{n}": {"p": "1", "q": "1"} for n in range(450)}
    node, producer = await serve(notifier=NO_NOTIFIER), Pfdf(PfdSettings(), store).notifications
    name = (await subscribe(node.http, receiver.url, "1")).rpartition("/")[2]

    async def drain():
        while delivery := await producer.prepare(name):
            receiver.requests.append(Received("POST", "", {}, delivery.body))
            await producer.acknowledge(name, delivery, NO_CONTENT)

    await provision(store, catalogue)
    await drain()
    assert [len(request.json) for request in receiver.requests] == [200, 200, 50]
    # Its first change falls in the first page's span, and its second in the last page.
    await provision(store, {app: {"p": "2", "q": "1"} for app in catalogue})
    await provision(store, {"app0": {"p": "2", "q": "2"}})
    await drain()
    assert replay(receiver.requests) == await fetch_all(node.http)


async def test_removals_are_kept_for_a_subscriber_and_then_forgotten(serve, store, receiver):
    node = await serve()
    url = await subscribe(node.http, receiver.url)
    await provision(store, {f"app{n}": {"p": "1"} for n in range(400)})
    await settled(store)
    await receiver.stop()
    await provision(store, {}, prune=True)
    await provision(store, {"last": {"p": "1"}})
    await receiver.start()
    await settled(store)
    assert set(replay(receiver.requests)) == {"last"}
    await node.http.delete(url)
    await provision(store, {}, prune=True)
    assert await store.read("ZCARD", b"nf:{pfd}:revisions") == 256
    assert await stored_keys(store) == {
        f"nf:{{pfd}}:{k}" for k in ("state", "revisions", "removals")
    }


async def test_a_subscriber_that_missed_too_many_removals_is_dropped(serve, store, receiver):
    node = await serve(notifier=NO_NOTIFIER)
    url = await subscribe(node.http, receiver.url)
    for batch in range(5):
        await provision(store, {f"{batch}-{n}": {"p": "1"} for n in range(100)}, 100, prune=True)
    assert await store.read("ZCARD", b"nf:{pfd}:removals") == 356
    before = metric("nf_notifier_dropped_total", service="pfd")
    await serve()
    await eventually(lambda: metric("nf_notifier_dropped_total", service="pfd") == before + 1)
    assert (await node.http.delete(url)).status_code == 404
    assert "missed more removals" in (await node.ops.get("/subscribers")).text


async def test_a_subscription_that_keeps_failing_leaves_no_trace(serve, store, receiver):
    node = await serve(notifier={"drop_after": 0.2})
    receiver.respond = lambda _: 500
    await subscribe(node.http, receiver.url, applicationIds=["a"])
    await provision(store, {"a": {"p": "1"}})
    await settled(store)
    expected = {f"nf:{{pfd}}:{key}" for key in ("state", "revisions", "applications")}
    assert await stored_keys(store) == expected


async def test_a_full_store_refuses_additions_but_removes_and_delivers(receiver):
    with Deployment("single") as redis:
        async with start_node(redis.url, jobs=False) as node:
            await subscribe(node.http, receiver.url)
            url = await create(node.http, data("a"), data("b"))
            redis.primaries[0].call("CONFIG", "SET", "maxmemory", 1)
            refused = await node.http.post(f"{NORTH}/af1/transactions", json=management(data("c")))
            assert (refused.status_code, refused.json()["cause"]) == (503, "INSUFFICIENT_RESOURCES")
            assert (await node.http.delete(f"{url}/applications/a")).status_code == 204
            await settled(node.app.store)
            assert set(replay(receiver.requests)) == set(await fetch_all(node.http)) == {"b"}
