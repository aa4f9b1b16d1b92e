import time
import uuid

import pytest

from nf.bsf.store.maintenance import CleanupStore
from tests.nrf.stand_in import API_ROOT, INSTANCES, SUBSCRIPTIONS
from tests.nrf.test_profile import OPENAPI
from tests.support.bindings import found, register
from tests.support.node import eventually, start_node

pytestmark = pytest.mark.any_topology

CALLBACK = "/nnrf-callback/v1/pcf-status"
LISTING = f"{INSTANCES}?"
QUICK = {"watch_pcfs": True, "pcf_grace": 0.2}
SLOW = {"watch_pcfs": True, "pcf_grace": 600}


class Clock:
    ahead = 0

    def __call__(self):
        return time.time() + self.ahead


@pytest.fixture
def clock(monkeypatch):
    """Lets a long grace period pass at once, and has the NRF asked all the time."""
    clock = Clock()
    for module in ("pcf_watch", "registration"):
        monkeypatch.setattr(f"nf.nrf.{module}.time", clock)
    monkeypatch.setattr("nf.nrf.pcf_watch.LONGEST_PAUSE", 0.03)
    return clock


@pytest.fixture
def gone(monkeypatch):
    """The PCFs handed to the clean-up, with the time before which their bindings are stale."""
    handed, pcf_gone = {}, CleanupStore.pcf_gone

    async def record(cleanup, pcf_id, before):
        await pcf_gone(cleanup, pcf_id, before)
        handed[pcf_id] = before

    monkeypatch.setattr(CleanupStore, "pcf_gone", record)
    return handed


def looked(nrf):
    """Waits until a whole look at the NRF has begun and ended."""
    return nrf.more(2, "GET", LISTING)


async def lose_a_pcf(nrf):
    pcf_id = nrf.add_pcf()
    await looked(nrf)
    del nrf.profiles[pcf_id]
    await looked(nrf)
    return pcf_id


async def unbound(node, address):
    return await found(node.http, ipv4Addr=address) == 204


def deregistered(nrf, pcf_id):
    return {"event": "NF_DEREGISTERED", "nfInstanceUri": f"{nrf.url}{INSTANCES}/{pcf_id}"}


@pytest.mark.parametrize("free5gc", [False, True])
async def test_a_pcf_that_stays_away_loses_its_bindings_with_no_callback(serve, nrf, free5gc):
    # Open5GS tells a BSF nothing of its PCF, whose allowedNfTypes leave the BSF out.
    nrf.free5gc = free5gc
    leaving, staying = nrf.add_pcf(), nrf.add_pcf()
    node = await serve(**nrf.tables(**QUICK))
    await register(node.http, ipv4Addr="192.0.2.1", pcfId=leaving)
    await register(node.http, ipv4Addr="192.0.2.2", pcfId=staying)
    set_id = "set1.pcfset.5gc.mnc070.mcc999"
    await register(
        node.http, ipv4Addr="192.0.2.3", pcfId=leaving, pcfSetId=set_id, bindLevel="NF_SET"
    )
    await looked(nrf)
    del nrf.profiles[leaving]
    await eventually(lambda: unbound(node, "192.0.2.1"))
    assert not await unbound(node, "192.0.2.2")
    assert not await unbound(node, "192.0.2.3")


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_a_forged_callback_removes_nothing(serve, nrf, clock, gone, protocol):
    node, registered = await serve(**nrf.tables(**SLOW)), nrf.add_pcf()
    for pcf_id in (registered, str(uuid.uuid4())):
        response = await node.client(protocol).post(CALLBACK, json=deregistered(nrf, pcf_id))
        assert response.status_code == 204
    assert (await node.client(protocol).post(CALLBACK, json={})).status_code == 400
    await looked(nrf)
    clock.ahead = 6000
    await looked(nrf)
    assert not gone


async def test_a_callback_to_any_replica_has_the_nrf_asked(serve, nrf, monkeypatch):
    monkeypatch.setattr("nf.nrf.pcf_watch.LONGEST_PAUSE", 3600)
    monkeypatch.setattr("nf.nrf.pcf_watch.SHORTEST_PAUSE", 0.03)
    await serve(**nrf.tables(**SLOW))
    await eventually(lambda: nrf.calls("GET", LISTING))
    other = await serve(jobs=False, **nrf.tables(**SLOW))
    as_open5gs = {"accept": "application/problem+json"}
    news = deregistered(nrf, nrf.add_pcf())
    assert (await other.http.post(CALLBACK, json=news, headers=as_open5gs)).status_code == 204

    async def counted():
        return 'nf_nrf_pcfs{state="registered"} 1' in (await other.ops.get("/metrics")).text

    await eventually(counted)


async def test_a_pcf_that_returns_in_time_is_spared(serve, nrf, clock, gone):
    await serve(**nrf.tables(**SLOW))
    pcf_id = await lose_a_pcf(nrf)
    clock.ahead = 500
    nrf.profiles[pcf_id] = {"nfType": "PCF"}
    await looked(nrf)
    del nrf.profiles[pcf_id]
    await looked(nrf)
    clock.ahead = 700
    await looked(nrf)
    assert not gone


async def test_the_grace_period_runs_on_under_the_next_replica(serve, nrf, redis, clock, gone):
    async with start_node(redis.url, **nrf.tables(**SLOW)):
        pcf_id = await lose_a_pcf(nrf)
    noticed, clock.ahead = time.time(), 601
    await serve(**nrf.tables(**SLOW))
    await eventually(lambda: gone)
    assert gone[pcf_id] < noticed


@pytest.mark.parametrize("fault", ["down", "restarted"])
async def test_the_grace_period_starts_again_after_an_nrf_fault(serve, nrf, clock, gone, fault):
    await serve(**nrf.tables(**SLOW))
    pcf_id = await lose_a_pcf(nrf)
    if fault == "down":
        nrf.respond = lambda request: 504
    else:
        nrf.forget()
    await looked(nrf)
    clock.ahead = 500
    if fault == "down":
        await looked(nrf)
    else:
        nrf.forget()
    nrf.respond = nrf.answer
    await nrf.has_all()
    await looked(nrf)
    clock.ahead = 1000
    await looked(nrf)
    assert not gone
    clock.ahead = 1101
    await eventually(lambda: pcf_id in gone)


async def test_an_nrf_that_denies_knowing_anybody_is_not_believed(serve, nrf, clock, gone):
    nrf.add_pcf()
    await serve(**nrf.tables(**SLOW))
    await looked(nrf)
    nrf.respond = lambda r: (200, {}) if LISTING in r.path else 404 if r.method == "GET" else 204
    await looked(nrf)
    clock.ahead = 6000
    await looked(nrf)
    assert not gone


async def test_a_pcf_left_out_of_the_list_is_asked_for_by_name(serve, nrf, clock, gone):
    pcf_id = nrf.add_pcf()
    await serve(**nrf.tables(**SLOW))
    await looked(nrf)
    nrf.respond = lambda request: (200, {}) if LISTING in request.path else nrf.answer(request)
    await nrf.more(2, "GET", pcf_id)
    clock.ahead = 6000
    await looked(nrf)
    assert not gone


async def test_there_is_one_subscription_across_renewals_and_restarts(
    serve, nrf, clock, contract, monkeypatch
):
    monkeypatch.setattr("nf.nrf.subscription.time", clock)
    await serve(**nrf.tables(**SLOW))
    await looked(nrf)
    ((first, data),) = nrf.subscriptions.items()
    contract.check_schema(OPENAPI, "SubscriptionData", {**data, "subscriptionId": first})
    assert data["nfStatusNotificationUri"] == API_ROOT + CALLBACK
    assert data["subscrCond"] == {"nfType": "PCF"}
    clock.ahead = 50_000
    await looked(nrf)
    assert len(nrf.subscriptions) == 1
    assert first not in nrf.subscriptions
    nrf.forget()
    await eventually(lambda: len(nrf.subscriptions) == 1)


async def test_a_refused_subscription_does_not_stop_the_watch(serve, nrf, gone):
    nrf.respond = lambda request: 403 if request.method == "POST" else nrf.answer(request)
    await serve(**nrf.tables(**QUICK))
    pcf_id = await lose_a_pcf(nrf)
    await eventually(lambda: pcf_id in gone)


async def test_pcfs_listed_under_items_are_watched(serve, nrf, gone):
    nrf.list_member = "items"
    await serve(**nrf.tables(**QUICK))
    pcf_id = await lose_a_pcf(nrf)
    await eventually(lambda: pcf_id in gone)


async def test_a_list_that_cannot_be_understood_is_logged_once(serve, nrf, clock, caplog):
    nrf.list_member = "instances"
    nrf.add_pcf()
    await serve(**nrf.tables(**SLOW))
    await nrf.more(4, "GET", LISTING)
    (warning,) = [record for record in caplog.records if "list of PCFs" in record.getMessage()]
    assert (warning.levelname, "'instances'" in warning.reason) == ("WARNING", True)


async def test_free5gc_is_polled_and_not_subscribed_to(serve, nrf, gone):
    nrf.free5gc = True
    await serve(**nrf.tables(dialect="free5gc", **QUICK))
    pcf_id = await lose_a_pcf(nrf)
    await eventually(lambda: pcf_id in gone)
    assert not nrf.calls("POST", SUBSCRIPTIONS)


@pytest.mark.parametrize(
    ("tables", "settings"),
    [({}, {}), ({"bsf": {"enabled": False}}, {}), ({}, {**SLOW, "dialect": "free5gc"})],
    ids=["watch off", "bsf off", "free5gc"],
)
async def test_a_subscription_that_is_no_longer_wanted_is_removed(
    serve, nrf, redis, clock, monkeypatch, tables, settings
):
    monkeypatch.setattr("nf.nrf.subscription.RETRY_PAUSE", 0.02)
    async with start_node(redis.url, **nrf.tables(**SLOW)):
        await looked(nrf)
    nrf.respond = lambda request: 503 if request.method == "DELETE" else nrf.answer(request)
    async with start_node(redis.url, **nrf.tables(tables, **settings)) as node:
        await nrf.more(2, "DELETE", SUBSCRIPTIONS)
        assert len(nrf.subscriptions) == 1
        nrf.respond = nrf.answer

        async def forgotten():
            return not await node.app.store.read("EXISTS", b"nf:live:{nrf}:subscription")

        await eventually(forgotten)
        assert not nrf.subscriptions
    await serve(**nrf.tables(**SLOW))
    await eventually(lambda: len(nrf.subscriptions) == 1)
