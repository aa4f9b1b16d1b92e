import asyncio

import msgspec
import pytest

from nf.bsf.model import BsfSubscription, PcfBinding
from nf.bsf.rules import events
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from tests.support import contract
from tests.support.bindings import (
    PCF_A,
    SUBSCRIPTIONS,
    SUPI,
    UE_BINDINGS,
    binding,
    buckets,
    create,
    patch,
    problem,
    register,
)
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

INTERNET = {"dnn": "internet", "snssai": {"sst": 1}}
IMS = {"dnn": "ims", "snssai": {"sst": 1}}
CAME, WENT = "PCF_PDU_SESSION_BINDING_REGISTRATION", "PCF_PDU_SESSION_BINDING_DEREGISTRATION"


@pytest.fixture
async def node(serve):
    """Has no sweep, which may put the events of two changes into one notification."""
    return await serve(jobs=False)


def subscription(receiver, **members):
    return {
        "events": [CAME, WENT],
        "notifUri": f"{receiver.url}/events",
        "notifCorreId": "c1",
        "supi": SUPI,
        "snssaiDnnPairs": INTERNET,
        **members,
    }


def heard(receiver):
    """Each session event as its sign and the last byte of its address."""
    return [
        {CAME: "+", WENT: "-"}[event["event"]] + info["ipv4Addr"].split(".")[-1]
        for request in receiver.requests
        for event in request.json["eventNotifs"]
        for info in event["pcfForPduSessInfos"]
    ]


@pytest.mark.every_topology
async def test_all_six_events_arrive_in_order(node, receiver):
    await create(node.http, SUBSCRIPTIONS, subscription(receiver, events=sorted(events.EVENTS)))
    ue = await create(node.http, UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "am.example.org"})
    first = await register(node.http, pcfId=PCF_A, ipv6Prefix="2001:db8::/64")
    second = await register(node.http, ipv4Addr="10.45.0.3")
    for path in (first, second, ue):
        await node.http.delete(path)

    bodies = [request.json for request in await receiver.received(6)]
    assert [[event["event"] for event in body["eventNotifs"]] for body in bodies] == [
        ["PCF_UE_BINDING_REGISTRATION"],
        [CAME, "SNSSAI_DNN_BINDING_REGISTRATION"],
        [CAME],
        [WENT],
        [WENT, "SNSSAI_DNN_BINDING_DEREGISTRATION"],
        ["PCF_UE_BINDING_DEREGISTRATION"],
    ]
    assert bodies[0]["eventNotifs"][0]["pcfForUeInfo"] == {"pcfFqdn": "am.example.org"}
    session, pair = bodies[1]["eventNotifs"]
    assert session["pcfForPduSessInfos"] == [
        INTERNET
        | {"pcfFqdn": "pcf.example.org", "pcfId": PCF_A}
        | {"ipv4Addr": "10.45.0.2", "ipv6Prefixes": ["2001:db8::/64"]}
    ]
    assert pair["matchSnssaiDnns"] == [INTERNET]
    for body in bodies:
        assert body["notifCorreId"] == "c1"
        if contract.available():
            contract.check_schema(contract.BSF, "BsfNotification", body)


async def test_events_that_already_hold_are_in_the_response_only(node, receiver):
    path = await register(node.http)
    response = await node.http.post(SUBSCRIPTIONS, json=subscription(receiver, suppFeat="ff"))
    body = response.json()
    assert body.items() >= subscription(receiver, suppFeat="f7").items()
    assert [event["event"] for event in body["eventNotifs"]] == [CAME]
    await patch(node.http, path, {"ipv4Addr": "10.45.0.9"})
    await node.http.delete(path)
    await receiver.received(1)
    assert heard(receiver) == ["-9"]


async def test_only_the_ue_and_pairs_subscribed_to_are_reported(node, receiver):
    more = {"addSnssaiDnnPairs": [IMS | {"dnn": "IMS"}], "suppFeat": "20"}
    await create(node.http, SUBSCRIPTIONS, subscription(receiver, **more))
    await register(node.http, ipv4Addr="10.45.0.3", supi="imsi-001010000000002")
    await register(node.http, ipv4Addr="10.45.0.4", dnn="other")
    await register(node.http, ipv4Addr="10.45.0.5", snssai={"sst": 2})
    await register(node.http, ipv4Addr="10.45.0.6", **IMS)
    await register(node.http, ipv4Addr="10.45.0.7")
    await receiver.received(2)
    assert heard(receiver) == ["+6", "+7"]


async def test_a_subscription_is_replaced_and_deleted(node, receiver, redis):
    other = "imsi-001010000000002"
    path = await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    existing = await register(node.http, supi=other, ipv4Addr="10.45.0.3")
    moved = subscription(receiver, supi=other, notifUri=f"{receiver.url}/moved")
    assert (await node.http.put(path, json=moved)).json()["eventNotifs"][0]["event"] == CAME
    await register(node.http)
    await node.http.delete(existing)
    (request,) = await receiver.received(1)
    assert (request.path, heard(receiver)) == ("/moved", ["-3"])

    assert (await node.http.delete(path)).status_code == 204
    for response in (await node.http.delete(path), await node.http.put(path, json=moved)):
        assert problem(response)[:2] == (404, "SUBSCRIPTION_NOT_FOUND")
    await eventually(lambda: not [key for key in redis.keys() if b"outbox" in key])  # noqa: SIM118


async def test_a_bad_subscription_is_refused(node, receiver, redis):
    for members, pointer in [
        ({"notifUri": "ftp://example.org/"}, "/notifUri"),
        ({"events": ["SOMETHING_ELSE"]}, "/events"),
        ({"snssaiDnnPairs": {"dnn": "internet"}}, "/snssaiDnnPairs/snssai"),
    ]:
        response = await node.http.post(SUBSCRIPTIONS, json=subscription(receiver, **members))
        assert problem(response)[::2] == (400, pointer)
    assert not buckets(redis)


async def test_replacement_and_clean_up_raise_events(serve, receiver):
    node = await serve(bsf={"replace": "always"})
    await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    await register(node.http)
    await register(node.http, pcfFqdn="retry.example.org")
    await register(node.http, supi="imsi-001010000000002")
    await register(
        node.http, ipv4Addr="10.45.0.3", pcfId=PCF_A, recoveryTime="2026-01-01T00:00:00Z"
    )
    restarted = {"pcfId": PCF_A, "recoveryTime": "2026-01-02T00:00:00Z"}
    await register(node.http, ipv4Addr="10.45.0.4", supi=None, **restarted)
    await eventually(lambda: len(heard(receiver)) >= 6)
    assert heard(receiver) == ["+2", "-2", "+2", "-2", "+3", "-3"]


async def test_a_subscription_that_moves_leaves_no_entry_at_its_first_ue(
    node, receiver, monkeypatch
):
    monkeypatch.setattr("nf.bsf.procedures.subscriptions.MAX_PER_UE", 2)
    for n in range(5):
        path = await create(node.http, SUBSCRIPTIONS, subscription(receiver))
        moved = subscription(receiver, supi=f"imsi-00101000000010{n}")
        assert (await node.http.put(path, json=moved)).status_code == 200
    assert (await node.http.put(path, json=subscription(receiver))).status_code == 200
    await register(node.http)
    await eventually(lambda: heard(receiver) == ["+2"])


async def test_a_session_that_ends_is_reported_apart_from_the_next(node, receiver, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.rechecks._GATHER_SECONDS", 0.5)
    pairs = ["SNSSAI_DNN_BINDING_REGISTRATION", "SNSSAI_DNN_BINDING_DEREGISTRATION"]
    await create(node.http, SUBSCRIPTIONS, subscription(receiver, events=pairs))
    await node.http.delete(await register(node.http))
    await register(node.http, ipv4Addr="10.45.0.3")
    told = [request.json["eventNotifs"][0]["event"] for request in await receiver.received(3)]
    assert told == [*pairs, pairs[0]]


async def test_concurrent_changes_are_each_reported_once(serve, receiver):
    nodes = [await serve(), await serve()]
    await create(nodes[0].http, SUBSCRIPTIONS, subscription(receiver))

    async def come_and_go(n):
        path = await register(nodes[n % 2].http, ipv4Addr=f"10.45.0.{n}")
        assert (await nodes[n // 2 % 2].http.delete(path)).status_code == 204

    await asyncio.gather(*map(come_and_go, range(12)))
    await eventually(lambda: len(heard(receiver)) >= 24)
    for n in range(12):
        assert [sign for sign in heard(receiver) if sign[1:] == str(n)] == [f"+{n}", f"-{n}"]


async def test_a_long_backlog_coalesces_into_the_latest_state(serve, receiver, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.subscriptions.MAX_QUEUE", 2)
    node = await serve(jobs=False, notifier={"enabled": False})
    await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    for n in range(5):
        await node.http.delete(await register(node.http, ipv4Addr=f"10.45.0.{n}"))
    await register(node.http, ipv4Addr="10.45.0.9")
    await serve(jobs=False)
    await receiver.received(3)
    assert heard(receiver) == ["+0", "-0", "+9"]


async def test_replacing_a_subscription_with_a_full_queue_loses_nothing(
    serve, receiver, monkeypatch
):
    monkeypatch.setattr("nf.bsf.procedures.subscriptions.MAX_QUEUE", 2)
    node = await serve(jobs=False, notifier={"enabled": False})
    path = await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    first, _ = [await register(node.http, ipv4Addr=f"10.45.0.{n}") for n in (1, 2)]
    await node.http.delete(first)
    await node.http.put(path, json=subscription(receiver, notifCorreId="c2"))
    await serve(jobs=False)
    await receiver.received(3)
    assert heard(receiver) == ["+1", "+2", "-1"]


async def test_the_limit_of_subscriptions_to_a_ue_holds_in_a_race(node, receiver, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.subscriptions.MAX_PER_UE", 3)

    def subscribe():
        return node.http.post(SUBSCRIPTIONS, json=subscription(receiver))

    responses = [*await asyncio.gather(*(subscribe() for _ in range(20)))]
    responses += [await subscribe() for _ in range(3)]
    assert sorted(response.status_code for response in responses) == [201] * 3 + [403] * 20


async def test_addresses_that_a_patch_supplies_are_told_with_extended_same_pcf(node, receiver):
    await create(node.http, SUBSCRIPTIONS, subscription(receiver, events=sorted(events.EVENTS)))
    waiting = {"ipv4Addr": None, "pcfFqdn": None, "pcfSmFqdn": "sm.example.org", "suppFeat": "17"}
    path = await register(node.http, **waiting)
    points = [{"ipv4Address": "192.0.2.1", "port": 80}]
    supplied = {"ipv4Addr": "10.45.0.7", "pcfIpEndPoints": points}
    for change in (supplied, supplied, {"ipv6Prefix": "2001:db8::/64"}, {"ipv4Addr": None}):
        assert (await patch(node.http, path, change)).status_code == 200
    await node.http.delete(path)

    told = [request.json["eventNotifs"] for request in await receiver.received(4)]
    prefixes = {"ipv6Prefixes": ["2001:db8::/64"]}
    assert told[1:3] == [
        [{"event": CAME, "pcfForPduSessInfos": [INTERNET | supplied]}],
        [{"event": CAME, "pcfForPduSessInfos": [INTERNET | supplied | prefixes]}],
    ]
    assert told[3][0]["event"] == WENT


async def test_a_notification_names_its_callback_and_its_sender(serve, store, receiver):
    node = await serve(jobs=False, notifier={"enabled": False})
    path = await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    await register(node.http)
    delivery = await Bsf(BsfSettings(), store).notifications.prepare(path.rpartition("/")[2])
    assert (delivery.callback, delivery.sender) == ("Nbsf_Management_myNotification", "BSF")


async def test_a_first_subscription_is_heeded_by_a_replica_that_believed_in_none(
    serve, receiver, monkeypatch
):
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 0.5)
    # Without jobs no recheck makes up for a change that its worker fails to report.
    first, second = await serve(jobs=False), await serve(jobs=False)
    for host in (7, 8):
        await second.http.delete(await register(second.http, ipv4Addr=f"10.45.0.{host}"))
    await create(first.http, SUBSCRIPTIONS, subscription(receiver))
    await second.http.delete(await register(second.http))
    await eventually(lambda: heard(receiver) == ["+2", "-2"])


async def test_a_change_while_a_subscription_is_being_made_is_reported(
    serve, redis, receiver, monkeypatch
):
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 1)
    http = (await serve(jobs=False)).http
    for host in (7, 8):
        await http.delete(await register(http, ipv4Addr=f"10.45.0.{host}"))
    subscribing = asyncio.create_task(create(http, SUBSCRIPTIONS, subscription(receiver)))
    await eventually(lambda: b"nf:{bsf}:subscriptions" in redis.keys())  # noqa: SIM118
    await register(http)
    await subscribing
    await eventually(lambda: heard(receiver) == ["+2"])


async def test_a_subscription_with_a_gpsi_hears_of_no_binding_with_another(node, receiver):
    ours, other = "msisdn-15550001", "msisdn-15550002"
    wanted = subscription(receiver, gpsi=ours, events=[CAME, "PCF_UE_BINDING_REGISTRATION"])
    await create(node.http, SUBSCRIPTIONS, wanted)
    ue = {"supi": SUPI, "gpsi": other, "pcfForUeFqdn": "am.example.org"}
    await create(node.http, UE_BINDINGS, ue)
    for n, gpsi in enumerate((other, ours, None)):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", gpsi=gpsi)
    await receiver.received(2)
    assert heard(receiver) == ["+1", "+2"]


def test_a_binding_with_another_gpsi_stays_in_view_once_it_has_been_reported():
    """An older release has reported such bindings, and they have not ended."""
    wanted = {"events": [CAME], "notifUri": "http://af", "notifCorreId": "c", "supi": SUPI}
    wanted = msgspec.convert(wanted | {"gpsi": "msisdn-15550001"}, BsfSubscription)
    other = msgspec.convert(binding(gpsi="msisdn-15550002"), PcfBinding)
    assert list(events.view(wanted, {"told": other, "new": other}, {}, ["told"])) == ["told"]
