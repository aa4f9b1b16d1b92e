"""Nothing is overbooked or lost, whatever runs at the same time."""

import asyncio
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from nf.base.retries import ConflictError
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.settings import BdtSettings
from nf.bdt.store.policies import BdtStore
from tests.bdt.consumer import (
    HOUR,
    MIDNIGHT,
    POLICIES,
    TWO_AREAS,
    between,
    book,
    create,
    degrade,
    read,
    select,
    settled,
    tais,
    wish,
)
from tests.bdt.replica import Replica
from tests.support.node import client, eventually

pytestmark = pytest.mark.any_topology


@pytest.fixture
async def pair(serve):
    return [(await serve(checked=False)).http for _ in range(2)]


def statuses(responses):
    return Counter(response.status_code for response in responses)


@pytest.mark.slow
async def test_selections_through_two_processes_fill_the_capacity_exactly(redis, spawn):
    urls = [spawn("serve", "--redis-url", redis.url).url for _ in range(2)]
    async with client(urls[0], checked=False) as one, client(urls[1], checked=False) as two:
        paths = [(await create(one, wish(load=0.1, aspId=f"asp-{n}")))[0] for n in range(60)]
        answers = await asyncio.gather(*map(select, [one, two] * 30, paths, [1] * 60))
        assert statuses(answers) == {200: 10, 403: 50}
        selected = ["selTransPolicyId" in await read(two, path) for path in paths]
    assert selected == [answer.status_code == 200 for answer in answers]


async def test_creates_that_book_at_once_fill_the_capacity_exactly(pair):
    requests = (wish(8, 8.25, 0.025, aspId=f"asp-{n}") for n in range(40))
    posts = (http.post(POLICIES, json=r) for http, r in zip(pair * 20, requests, strict=True))
    assert statuses(await asyncio.gather(*posts)) == {201: 10, 403: 30}


@pytest.mark.parametrize("load", [0.5, 3])
async def test_equivalent_creates_give_one_policy(pair, load):
    answers = await asyncio.gather(*(h.post(POLICIES, json=wish(load=load)) for h in pair * 15))
    assert statuses(answers) == {201: 1, 303: 29}
    assert len({answer.headers["location"].rpartition("/")[2] for answer in answers}) == 1


async def test_the_ledger_stays_the_sum_of_the_bookings(pair, store):
    chance, paths = random.Random(4), []
    for n in range(20):
        start = MIDNIGHT + chance.randrange(DAY)
        desired = between(start, start + chance.randrange(4 * HOUR, 2 * DAY))
        volumes = {"downlinkVolume": chance.randrange(10**9), "uplinkVolume": 10**6}
        paths.append(
            (await create(pair[0], wish(desTimeInt=desired, volPerUe=volumes, dnn=str(n))))[0]
        )
    changes = (select(http, chance.choice(paths), chance.randrange(3)) for http in pair * 60)
    assert {200, 403} <= set(statuses(await asyncio.gather(*changes))) <= {200, 400, 403}

    policies = BdtStore(store, BdtSettings())
    bookings = [policy.booking async for policy in policies.policies() if policy.booking]
    booked = (await policies.whole_ledger()).booked("default", Window(MIDNIGHT, MIDNIGHT + 4 * DAY))
    assert {edge for booking in bookings for edge in booking.window} <= set(booked.edges)
    for step, rates in booked:
        running = [booking for booking in bookings if booking.window.overlap(step)]
        assert rates == (sum(b.downlink for b in running), sum(b.uplink for b in running))
        assert max(rates) <= 10**9

    await asyncio.gather(*(select(pair[0], path, 0) for path in paths))
    assert (await policies.whole_ledger()).pages == {}


@pytest.mark.parametrize("change", ["degradation", "plan"])
async def test_a_decision_does_not_commit_after_the_conditions_changed(serve, store, change):
    node, policies = await serve(), BdtStore(store, BdtSettings())
    await settled(store)
    _, data = await create(node.http, wish())
    stored, seen = await policies.get(data["bdtRefId"]), await policies.conditions.current()
    if change == "plan":
        await Replica(store, max_ue_rate="1 Mbps").start()
    else:
        await degrade(node, 8, 9)
    with pytest.raises(ConflictError):
        await policies.commit(stored, replace(stored.policy, selected=1), seen)


async def test_expiry_does_not_remove_a_policy_that_changed_under_it(node, store):
    policies = BdtStore(store, BdtSettings())
    path = await book(node.http, wish())
    stored = await policies.get(path.rpartition("/")[2])
    await select(node.http, path, 2)
    with pytest.raises(ConflictError):
        await policies.delete(stored)
    await policies.delete(await policies.get(stored.policy.id))
    assert (await policies.whole_ledger()).pages == {}
    await create(node.http, wish())


async def test_a_replica_with_the_old_plan_books_by_the_new_one(serve, store):
    old = await serve()
    await settled(store)
    await book(old.http, wish(8, 8.25, 0.02, nwAreaInfo=tais(1)))
    await serve(bdt={"areas": TWO_AREAS})
    conditions = BdtStore(store, BdtSettings()).conditions

    async def published():
        return "north" in (await conditions.current()).plan.areas

    await eventually(published)
    # The booking has moved to north, where it leaves 20 of 100 Mbps.
    for load, status in [(0.0051, 403), (0.005, 201)]:
        response = await old.http.post(POLICIES, json=wish(8, 8.25, load, nwAreaInfo=tais(1)))
        assert response.status_code == status
    await create(old.http, wish(8, 8.25, 0.25))
