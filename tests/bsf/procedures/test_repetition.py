"""A registration that is sent again."""

import asyncio

import pytest

from nf.bsf.rules import events, terms
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.store.steps import complete
from tests.support.bindings import (
    BINDINGS,
    MBS_BINDINGS,
    PCF_A,
    SUBSCRIPTIONS,
    SUPI,
    UE_BINDINGS,
    binding,
    buckets,
    create,
    found,
    register,
)
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

SAME_PCF = {"pcfSmFqdn": "sm.example.org", "paraCom": {"dnn": "internet"}, "suppFeat": "ff"}
TMGI = {"mbsServiceId": "000001", "plmnId": {"mcc": "001", "mnc": "01"}}
REQUESTS = {
    "session": (BINDINGS, binding(ipv6Prefix="2001:db8::/64", pcfId=PCF_A)),
    "no supi": (BINDINGS, binding(supi=None)),
    "paraCom": (BINDINGS, binding(**SAME_PCF)),
    "no address": (BINDINGS, binding(ipv4Addr=None, suppFeat="14")),
    "paraCom alone": (BINDINGS, binding(supi=None, ipv4Addr=None, **SAME_PCF)),
    "ue": (UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "am.example.org"}),
    "mbs": (MBS_BINDINGS, {"mbsSessionId": {"tmgi": TMGI}, "pcfFqdn": "mbs.example.org"}),
}


async def test_a_retry_keeps_the_location_whatever_the_order_of_its_members(node, redis):
    for collection, body in REQUESTS.values():
        first = await node.http.post(collection, json=body)
        for again in (body, dict(reversed(body.items()))):
            retry = await node.http1.post(collection, json=again)
            assert (retry.status_code, retry.json()) == (201, first.json()), body
            assert retry.headers["location"] == first.headers["location"]
        assert (await node.http.delete(first.headers["location"])).status_code == 204
        await eventually(lambda: not buckets(redis))


@pytest.mark.every_topology
@pytest.mark.parametrize("with_neighbours", [False, True])
async def test_racing_retries_all_get_one_location(serve, store, redis, with_neighbours):
    clients = [(await serve(checked=False)).http for _ in range(2)]
    others = [
        (BINDINGS, binding(dnn="ims")),
        (UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "ue.example.org"}),
    ]
    neighbours = [await create(clients[0], *other) for other in others if with_neighbours]
    for name, request in REQUESTS.items():
        paths = await asyncio.gather(*(create(clients[n % 2], *request) for n in range(12)))
        assert len(set(paths)) == 1, name
        assert (await clients[0].delete(paths[0])).status_code == 204
    for path in neighbours:
        assert (await clients[0].delete(path)).status_code == 204
    await eventually(lambda: not buckets(redis))

    async def counted():
        return not any((await Bsf(BsfSettings(), store).status.bindings()).values())

    await eventually(counted)


async def test_a_retry_raises_no_event(serve, receiver):
    node = await serve(jobs=False)
    asked = {"events": sorted(events.EVENTS), "notifUri": receiver.url, "notifCorreId": "c"}
    await create(node.http, SUBSCRIPTIONS, asked | {"supi": SUPI})
    for name in ("session", "paraCom", "ue"):
        paths = [await create(node.http, *REQUESTS[name]) for _ in range(3)]
        await node.http.delete(paths[0])
    told = [request.json["eventNotifs"][0]["event"] for request in await receiver.received(6)]
    assert [event.rpartition("_")[2] for event in told] == ["REGISTRATION", "DEREGISTRATION"] * 3
    assert told[-1] == "PCF_UE_BINDING_DEREGISTRATION"


async def test_with_never_a_retry_is_a_request_like_any_other(serve):
    http = (await serve(bsf={"replace": "never"})).http
    assert await register(http) != await register(http)
    assert await found(http, ipv4Addr="10.45.0.2") == 400
    for name in ("paraCom", "mbs"):
        collection, body = REQUESTS[name]
        await create(http, collection, body)
        assert (await http.post(collection, json=body)).status_code == 403


async def test_only_the_same_request_gets_past_its_own_combination(node):
    first = await register(node.http, **SAME_PCF)
    await register(node.http, ipv4Addr="10.45.0.3", pcfSmFqdn="sm.example.org")
    assert await register(node.http, **SAME_PCF) == first
    another = await node.http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.4", **SAME_PCF))
    assert another.status_code == 403


async def test_equal_requests_that_name_no_ue_may_be_for_different_ues(node):
    nameless = {"supi": None, "ipv4Addr": None, "suppFeat": "16"}
    assert await register(node.http, **nameless) != await register(node.http, **nameless)


async def test_a_ue_that_gets_its_orphans_address_again_is_the_newest(node):
    for supi in (SUPI, "imsi-001010000000002", SUPI):
        await register(node.http, supi=supi)
        assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == supi


async def test_a_retry_outdates_a_judgement_and_restores_lost_hints(serve, store):
    http, sessions = (await serve(jobs=False)).http, Bsf(BsfSettings(), store).sessions
    await register(http)
    (judged,) = await sessions.bindings.find(terms.supi(SUPI))
    await store.write("DEL", sessions.bindings.key(terms.supi(SUPI)))
    await asyncio.sleep(0.002)
    await register(http)
    assert not await complete(sessions.remove(judged, "age"))
    assert await found(http, "ipv4Addr", supi=SUPI) == "10.45.0.2"
