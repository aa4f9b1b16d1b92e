"""Subscriptions that end by themselves."""

import json

import pytest

from nf.bsf.procedures.subscriptions import remove_expired
from nf.bsf.rules.record import now_ms
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.bsf.store import keys
from nf.sbi.types import format_time
from tests.support.bindings import SUBSCRIPTIONS, SUPI, buckets, create, problem, register
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

HOUR = 3600


def subscription_body(hours=None, **members):
    expiry = {"expiry": format_time(now_ms() // 1000 + hours * HOUR)} if hours else {}
    return {
        "events": ["PCF_PDU_SESSION_BINDING_REGISTRATION"],
        "notifUri": "http://127.0.0.1:9/never-called",
        "notifCorreId": "c",
        "supi": SUPI,
        **expiry,
        **members,
    }


@pytest.fixture
async def http(serve):
    return (await serve(jobs=False, notifier={"enabled": False})).http


@pytest.fixture
def subscriptions(store):
    return Bsf(BsfSettings(), store).subscriptions


@pytest.fixture
def two_hours_pass(monkeypatch):
    def skip():
        for module in ("rules.expiry", "procedures.subscriptions"):
            monkeypatch.setattr(f"nf.bsf.{module}.wall_ms", lambda: now_ms() + 2000 * HOUR)

    return skip


def id_of(path):
    return path.rpartition("/")[2]


async def test_an_expiry_is_granted_unless_the_feature_was_declined(serve, http):
    strict = (await serve(bsf={"dialect": "strict"}, notifier={"enabled": False})).http
    for client, features, granted in [
        (http, {"suppFeat": "80"}, True),
        (strict, {"suppFeat": "80"}, True),
        (http, {}, True),
        (strict, {}, False),
        (http, {"suppFeat": "20"}, False),
    ]:
        body = subscription_body(1, **features)
        answer = (await client.post(SUBSCRIPTIONS, json=body)).json()
        assert answer.get("expiry") == (body["expiry"] if granted else None)
    for body in (subscription_body(-1), subscription_body(expiry="tomorrow")):
        refused = await http.post(SUBSCRIPTIONS, json=body)
        assert problem(refused) == (400, "OPTIONAL_IE_INCORRECT", "/expiry")


async def test_an_expired_subscription_is_over_before_it_is_removed(http, store, two_hours_pass):
    path = await create(http, SUBSCRIPTIONS, subscription_body(1))
    await register(http)
    notifications = Bsf(BsfSettings(), store).notifications
    assert await notifications.prepare(id_of(path))
    two_hours_pass()
    assert not await notifications.prepare(id_of(path))
    assert (await http.put(path, json=subscription_body(3))).status_code == 404
    assert (await http.delete(path)).status_code == 404


async def test_a_replica_removes_it_and_leaves_nothing(serve, http, redis, two_hours_pass):
    await create(http, SUBSCRIPTIONS, subscription_body(1))
    two_hours_pass()
    await serve()
    await eventually(lambda: not buckets(redis))
    assert {keys.SUBSCRIPTIONS, keys.EXPIRIES}.isdisjoint(redis.keys())


async def test_put_extends_lifts_or_sets_the_expiry(http, subscriptions, two_hours_pass):
    paths = []
    for before, after in [(1, 3), (1, None), (None, 1), (3, 1)]:
        paths.append(await create(http, SUBSCRIPTIONS, subscription_body(before, suppFeat="80")))
        assert (
            await http.put(paths[-1], json=subscription_body(after, suppFeat="80"))
        ).status_code == 200
    two_hours_pass()
    await remove_expired(subscriptions.stored)
    assert {name async for name, _ in subscriptions.stored.all()} == set(map(id_of, paths[:2]))


async def test_what_an_older_replica_does_to_a_subscription_is_respected(
    http, store, subscriptions, two_hours_pass
):
    names = [
        id_of(await create(http, SUBSCRIPTIONS, subscription_body(1, suppFeat="80")))
        for _ in range(3)
    ]
    notified, replaced, deleted = names
    for name, features in ((notified, "80"), (replaced, "0")):
        state = json.loads(await subscriptions.stored.read(name))
        state["subscription"] = subscription_body(suppFeat=features)
        await store.write("HSET", keys.SUBSCRIPTIONS, name, json.dumps(state))
    await store.write("HDEL", keys.SUBSCRIPTIONS, deleted)
    two_hours_pass()
    await remove_expired(subscriptions.stored)
    assert [name async for name, _ in subscriptions.stored.all()] == [replaced]
    assert not await store.read("EXISTS", keys.EXPIRIES)


async def test_an_expiry_is_granted_with_its_feature_and_a_null_one_is_none(http):
    silent = {name: value for name, value in subscription_body(1).items() if name != "suppFeat"}
    assert (await http.post(SUBSCRIPTIONS, json=silent)).json()["suppFeat"] == "80"
    created = await http.post(SUBSCRIPTIONS, json=silent | {"expiry": None})
    assert (created.status_code, created.json().keys() & {"expiry", "suppFeat"}) == (201, set())
