import asyncio

import pytest

from nf.pfd.store.subscriptions import SubscriptionStore
from tests.pfd.support import SOUTH, create, pfd, provision, settled, subscribe
from tests.support.node import metric
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

SUBSCRIPTIONS = f"{SOUTH}/subscriptions"
RELEASE_19 = "rel-19/TS29551_Nnef_PFDmanagement.yaml"


async def test_a_subscription_is_made_with_the_common_features_and_ended(
    node, store, receiver, contract
):
    asked = {"notifyUri": receiver.url, "supportedFeatures": "FF", "applicationIds": ["a"]}
    created = await node.http.post(SUBSCRIPTIONS, json=asked)
    url = created.headers["location"]
    assert created.json() == {**asked, "supportedFeatures": "d7"}
    listed = [(name, s.notify_uri) async for name, s in SubscriptionStore(store).all()]
    assert listed == [(url.removeprefix(f"{node.url}{SUBSCRIPTIONS}/"), receiver.url)]
    await provision(store, {"b": {"p": "1"}, "c": {"p": "1"}})
    await node.ops.get("/metrics")
    assert (metric("nf_pfd_subscriptions"), metric("nf_pfd_applications")) == (1, 2)

    assert (await node.http.delete(url)).status_code == 204
    for method in ("DELETE", "PUT"):
        response = await node.http.request(method, url, json=asked)
        assert response.json()["cause"] == "SUBSCRIPTION_NOT_FOUND"
    await provision(store, {"a": {"p": "1"}})
    await settled(store)
    assert not receiver.requests


@pytest.mark.parametrize(
    "members",
    [
        {"notifyUri": "urn:example"},
        {"notifyUri": None},
        {"supportedFeatures": "xyz"},
        {"applicationIds": []},
        {"applicationIds": [""]},
        {"applicationIds": ["a"] * 1025},
    ],
)
async def test_a_bad_subscription_is_refused(node, receiver, members):
    body = {"notifyUri": receiver.url, "supportedFeatures": "0", **members}
    response = await node.http.post(SUBSCRIPTIONS, json=body)
    assert response.status_code == 400
    assert response.json()["invalidParams"][0]["param"].startswith(f"/{next(iter(members))}")


async def test_an_immediate_report_holds_the_watched_pfds(node, store, receiver, contract):
    await provision(store, {"b": {"p": "2"}, "a": {"p": "1", "q": "1"}})
    asked = {"notifyUri": receiver.url, "supportedFeatures": "4", "immRep": True}
    created = await node.http.post(SUBSCRIPTIONS, json=asked)
    assert created.json() == {**asked, "pfds": [pfd("p", "1"), pfd("q", "1"), pfd("p", "2")]}
    contract.check_schema(RELEASE_19, "PfdSubscription", created.json())

    url = created.headers["location"]
    for members, reported in (
        ({"applicationIds": ["b", "absent", "b"]}, [pfd("p", "2")]),
        ({"applicationIds": ["absent"], "pfds": [pfd("p", "theirs")]}, None),
        ({"immRep": False}, None),
    ):
        assert (await node.http.put(url, json=asked | members)).json().get("pfds") == reported
    await settled(store)
    assert not receiver.requests


async def test_the_source_of_a_pfd_is_fetched_reported_and_notified(node, store, receiver):
    await subscribe(node.http, receiver.url)
    seen = {"pfdId": "p", "domainNames": ["d"], "sourceNfType": "NWDAF"}
    sent = {**seen, "dnProtocol": "TLS_SNI"}
    await create(node.http, {"externalAppId": "a", "pfds": {"p": sent}})
    assert (await receiver.received(1))[0].json[0]["pfds"] == [seen]
    assert (await node.http.get(f"{SOUTH}/applications/a")).json()["pfds"] == [seen]
    for features, reported in (("0", seen), ("80", seen), ("82", sent)):
        asked = {"notifyUri": receiver.url, "supportedFeatures": features, "immRep": True}
        answer = (await node.http.post(SUBSCRIPTIONS, json=asked)).json()
        assert answer == asked | {"pfds": [reported]}


async def test_subscriptions_are_limited(serve, receiver):
    node = await serve(pfd={"max_subscriptions": 1})
    await subscribe(node.http, receiver.url)
    body = {"notifyUri": receiver.url, "supportedFeatures": "0"}
    assert (await node.http.post(SUBSCRIPTIONS, json=body)).status_code == 403


async def test_put_needs_its_feature(node, receiver):
    url = await subscribe(node.http, receiver.url, "1")
    response = await node.http.put(url, json={"notifyUri": receiver.url, "supportedFeatures": "4"})
    assert (response.status_code, response.json()["cause"]) == (403, "MODIFICATION_NOT_ALLOWED")


async def test_put_changes_which_applications_are_watched(node, store, receiver, contract):
    url = await subscribe(node.http, receiver.url, "4", applicationIds=["a"])
    body = {"notifyUri": receiver.url, "supportedFeatures": "4", "applicationIds": ["b"]}
    assert (await node.http.put(url, json=body)).json() == body
    await provision(store, {"a": {"p": "1"}, "b": {"p": "1"}})
    await settled(store)
    assert [r.json for r in receiver.requests] == [
        [{"applicationId": "b", "pfds": [pfd("p", "1")]}]
    ]


@pytest.mark.parametrize(
    "respond",
    [lambda _: (503, b"", {"retry-after": "600"}), lambda _: asyncio.Event().wait()],
    ids=["backing off", "hanging"],
)
async def test_a_new_uri_does_not_wait_for_the_old_one(serve, store, receiver, respond):
    node = await serve(notifier={"timeout": 600})
    async with Receiver(respond) as old:
        url = await subscribe(node.http, old.url, "4")
        await provision(store, {"a": {"p": "1"}})
        await old.received(1)
        await node.http.put(url, json={"notifyUri": receiver.url, "supportedFeatures": "4"})
        await settled(store)
    assert receiver.requests[0].json == old.requests[0].json
