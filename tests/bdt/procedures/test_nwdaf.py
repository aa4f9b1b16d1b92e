import json
import ssl

import pytest

from loadtest.stores import free_port
from nf.base.errors import UserError
from nf.bdt.service import Bdt
from nf.bdt.settings import BdtSettings
from nf.http.client import Client
from nf.notifier.guard import Guard
from nf.ops.component import running
from tests.bdt.consumer import (
    DEGRADATIONS,
    TWO_AREAS,
    book,
    degrade,
    hours,
    tais,
    warned_at,
    wish,
)
from tests.support.node import eventually, metric, start_node
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

NWDAF = "rel-17/TS29520_Nnwdaf_EventsSubscription.yaml"
SUBSCRIPTIONS = "/nnwdaf-eventssubscription/v1/subscriptions"


def accept(request, **members):
    if request.method != "POST":
        return 204
    return 201, {**request.json, **members}, {"location": f"{SUBSCRIPTIONS}/s1"}


@pytest.fixture
async def nwdaf():
    async with Receiver(accept) as receiver:
        yield receiver


@pytest.fixture
def subscribe(serve, nwdaf):
    async def start(api_root=None, **bdt):
        port = free_port()
        server = {"port": port, "api_root": api_root or f"http://127.0.0.1:{port}"}
        return await serve(server=server, bdt={"nwdaf_url": nwdaf.url, "areas": TWO_AREAS, **bdt})

    return start


def event(start, stop, ratio, kind="GNB_ACTIVE_RATIO", area=2):
    window = hours(start, stop)
    return {
        "event": "NETWORK_PERFORMANCE",
        "start": window["startTime"],
        "expiry": window["stopTime"],
        "nwPerfs": [{"networkArea": tais(area), "nwPerfType": kind, "relativeRatio": ratio}],
    }


def notification(*events):
    return [{"subscriptionId": "s1", "eventNotifications": list(events)}]


async def callback(nwdaf):
    return (await nwdaf.received(1))[0].json["notificationURI"]


async def degraded(node):
    return [each["timeWindow"] for each in (await node.ops.get(DEGRADATIONS)).json()]


async def test_poor_performance_warns_the_bookings_in_its_area(
    subscribe, nwdaf, receiver, contract
):
    node = await subscribe()
    (request,) = await nwdaf.received(1)
    contract.check_schema(NWDAF, "NnwdafEventsSubscription", request.json)
    assert (request.method, request.path) == ("POST", SUBSCRIPTIONS)
    north = request.json["eventSubscriptions"][0]
    assert (north["event"], north["networkArea"]) == ("NETWORK_PERFORMANCE", tais(1))
    assert north["nwPerfRequs"] == [{"nwPerfType": "GNB_ACTIVE_RATIO", "relativeRatio": 80}]

    await book(node.http, wish(load=0.6, nwAreaInfo=tais(2), **warned_at(receiver)))
    body = notification(event(8, 9, 79))
    contract.check_schema(NWDAF, "NnwdafEventsSubscriptionNotification", body[0])
    assert (await node.http.post(await callback(nwdaf), json=body)).status_code == 204
    (warning,) = await receiver.received(1)
    assert (warning.json["timeWindow"], warning.json["nwAreaInfo"]) == (hours(8, 9), tais(2))


async def test_an_empty_list_in_a_report_never_stands_for_every_area(subscribe, nwdaf):
    node, report = await subscribe(), event(8, 9, 10)
    for places, status in [({"tais": []}, 400), ({**tais(2), "ncgis": []}, 204)]:
        report["nwPerfs"][0]["networkArea"] = places
        response = await node.http.post(await callback(nwdaf), json=notification(report))
        assert response.status_code == status
    assert [each["nwAreaInfo"] for each in (await node.ops.get(DEGRADATIONS)).json()] == [tais(2)]


async def test_the_latest_report_holds_for_its_place_and_window(subscribe, nwdaf):
    node = await subscribe()
    uri = await callback(nwdaf)
    await degrade(node, 0, 24, 0.9, nwAreaInfo=tais(2))
    for report, expected in [
        (event(8, 12, 80), []),
        (event(8, 12, 10, "HO_SUCC_RATIO"), []),
        (event(-100, -90, 10), []),
        (event(8, 12, 10), [hours(8, 12)]),
        (event(8, 12, 10), [hours(8, 12)]),
        (event(8, 12, 99, area=1), [hours(8, 12)]),
        (event(9, 10, 99), [hours(8, 9), hours(10, 12)]),
        (event(0, 24, 99), []),
    ]:
        assert (await node.http.post(uri, json=notification(report))).status_code == 204
        assert await degraded(node) == [hours(0, 24), *expected]


async def test_a_usage_is_poor_above_the_threshold(subscribe, nwdaf):
    node = await subscribe(nwdaf_indicator="gnb_memory_usage", nwdaf_capacity_factor=0.25)
    events = event(8, 9, 80, "GNB_MEMORY_USAGE"), event(9, 10, 81, "GNB_MEMORY_USAGE")
    await node.http.post(await callback(nwdaf), json=notification(*events))
    (found,) = (await node.ops.get(DEGRADATIONS)).json()
    assert (found["timeWindow"], found["capacityFactor"]) == (hours(9, 10), 0.25)


async def test_a_callback_without_the_secret_or_with_a_bad_body_changes_nothing(subscribe, nwdaf):
    node = await subscribe()
    uri, report = await callback(nwdaf), event(8, 9, 0)
    for target, body, status in [
        (uri[:-1], notification(report), 404),
        (uri.rpartition("/")[0] + "/é", notification(report), 404),
        (uri, notification(report, {**report, "expiry": "soon"}), 400),
        (uri, [1], 400),
    ]:
        assert (await node.http.post(target, json=body)).status_code == status
    assert await degraded(node) == []


async def test_a_report_in_the_answer_to_the_subscription_counts(subscribe, nwdaf):
    nwdaf.respond = lambda request: accept(request, eventNotifications=[event(8, 9, 0)])
    node = await subscribe()
    assert await eventually(lambda: degraded(node)) == [hours(8, 9)]


async def test_replicas_share_one_subscription_and_renew_it_once_it_is_lost(subscribe, nwdaf):
    script = iter([503, None, None, 404])
    nwdaf.respond = lambda request: next(script, None) or accept(request)
    first = await subscribe(nwdaf_refresh=0.05)
    await nwdaf.received(1)
    await subscribe(first.url, nwdaf_refresh=0.05)
    requests = (await nwdaf.received(8))[:8]
    assert [r.method for r in requests] == ["POST", "POST", "PUT", "PUT", "POST", *["PUT"] * 3]
    assert requests[2].path == f"{SUBSCRIPTIONS}/s1"
    assert len({json.dumps(r.json) for r in requests}) == 1


async def test_a_restart_keeps_the_subscription_and_another_nwdaf_ends_it(redis, nwdaf):
    async def run(url):
        tables = {"server": {"api_root": "http://127.0.0.1:1"}, "bdt": {"nwdaf_url": url}}
        done = metric("nf_bdt_nwdaf_requests_total", outcome="ok")
        async with start_node(redis.url, **tables):
            await eventually(lambda: metric("nf_bdt_nwdaf_requests_total", outcome="ok") > done)

    async with Receiver(accept) as other:
        for url in (nwdaf.url, nwdaf.url, other.url):
            await run(url)
        assert [request.method for request in nwdaf.requests] == ["POST", "PUT", "DELETE"]
        assert [request.method for request in other.requests] == ["POST"]


async def test_calls_to_the_nwdaf_carry_its_token(store, nwdaf):
    async def credentials(nf_type, scope):
        return ((b"authorization", f"Bearer {nf_type}/{scope}".encode()),)

    settings, client = BdtSettings(nwdaf_url=nwdaf.url), Client(ssl.create_default_context)
    component = Bdt(settings, store).component(Guard(), client, credentials, "http://pcf")
    async with running(component.jobs):
        (request,) = await nwdaf.received(1)
    await client.close()
    assert request.headers["authorization"] == "Bearer NWDAF/nnwdaf-eventssubscription"


async def test_an_nwdaf_needs_an_address_to_call_back(serve, nwdaf):
    with pytest.raises(UserError, match=r"server\.api_root"):
        await serve(bdt={"nwdaf_url": nwdaf.url})
