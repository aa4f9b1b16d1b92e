"""A preview is what the review then does, and a confirmation does that once or not at all."""

import asyncio
import random
from collections import Counter

import pytest

from tests.bdt import af
from tests.bdt.consumer import (
    DEGRADATIONS,
    POLICIES,
    TWO_AREAS,
    book,
    degrade,
    hours,
    recorded,
    select,
    settled,
    tais,
    warned_at,
    wish,
)
from tests.support.node import eventually
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

LISTED = "/admin/v1/bdt/policies"
AFTERWARDS = {
    "warned": (True, "delivered"),
    "already-warned": (True, "delivered"),
    "no-candidate": (True, "no-candidate"),
    "off": (True, "off"),
    "fits": (False, None),
}


async def states(node):
    listed = (await node.ops.get(LISTED)).json()["items"]
    return {policy["id"]: (policy["overbooked"], policy.get("warning")) for policy in listed}


async def some_booking(node, receiver, chance):
    start = chance.randrange(8, 12)
    request = wish(
        start,
        start + chance.choice([1, 2, 4]),
        chance.uniform(0.01, 0.04),
        nwAreaInfo=tais(*chance.choice([[1], [1], [2], [1, 2]])),
        **(warned_at(receiver) if chance.random() < 0.85 else {}),
    )
    if (response := await node.http.post(POLICIES, json=request)).status_code == 201:
        await select(node.http, response.headers["location"], 1)


async def some_change(node, chance):
    """The method, path and body of an operator's change."""
    degradations, kind = (await node.ops.get(DEGRADATIONS)).json(), chance.random()
    if kind < 0.3 and degradations:
        degradations.sort(key=lambda each: str(each | {"id": ""}))
        return "DELETE", f"{DEGRADATIONS}/{chance.choice(degradations)['id']}", None
    if kind < 0.5 and (policies := (await node.ops.get(LISTED)).json()["items"]):
        policies.sort(key=lambda policy: policy["bdtReqData"]["volPerUe"]["downlinkVolume"])
        return "DELETE", f"{LISTED}/{chance.choice(policies)['id']}", None
    start = chance.randrange(8, 13)
    body = {
        "timeWindow": hours(start, start + chance.choice([1, 1, 2])),
        "capacityFactor": chance.choice([0, 0.02, 0.4, 0.6]),
        "areas": chance.choice([["north"], ["north", "south"]]),
    }
    return "POST", DEGRADATIONS, body


@pytest.mark.parametrize(("seed", "steps"), [(0, 12), pytest.param(1, 40, marks=pytest.mark.slow)])
async def test_exactly_those_are_warned_whom_the_preview_names(serve, store, receiver, seed, steps):
    node, chance, met = await serve(bdt={"areas": TWO_AREAS}), random.Random(seed), Counter()
    await settled(store)
    for step in range(steps):
        for _ in range(1 if step else 10):
            await some_booking(node, receiver, chance)
        method, path, body = await some_change(node, chance)
        before, sent = await states(node), len(receiver.requests)
        shown = (await node.ops.request(method, f"{path}?dryRun=true", json=body)).json()
        done = await node.ops.request(method, f"{path}?seen={shown['seen']}", json=body)
        assert done.is_success, done.text
        await settled(store)
        outcomes = {each["id"]: each["outcome"] for each in shown["consequences"]}
        warned = [request.json["bdtRefId"] for request in receiver.requests[sent:]]
        assert sorted(warned) == sorted(i for i in outcomes if outcomes[i] == "warned")
        for policy, state in (await states(node)).items():
            assert state == (AFTERWARDS[outcomes[policy]] if policy in outcomes else before[policy])
        met.update(outcomes.values())
    assert set(met) == set(AFTERWARDS)


async def test_deleting_a_policy_names_whom_its_capacity_lets_be_warned(node, store, receiver):
    blocker = (await book(node.http, wish(9, 10, 1))).rpartition("/")[2]
    stuck = (await af.booked(node.http, af.transfer(8, 10, 0.9, **af.warned_at(receiver))))["self"]
    await degrade(node, 8, 9)
    await settled(store)
    shown = (await node.ops.delete(f"{LISTED}/{blocker}?dryRun=true")).json()
    assert shown["consequences"] == [{"id": stuck.rpartition("/")[2], "outcome": "warned"}]
    assert receiver.requests == []
    await node.ops.delete(f"{LISTED}/{blocker}")
    await settled(store)
    assert list((await states(node)).values()) == [(True, "delivered")]
    assert len(receiver.requests) == 1


async def test_a_warning_that_cannot_be_delivered_is_shown_as_failing(node):
    async with Receiver(lambda _: 503) as broken:
        await book(node.http, wish(**warned_at(broken)))
        await degrade(node, 8, 9)

        async def failing():
            (policy,) = (await node.ops.get(LISTED)).json()["items"]
            return policy["warning"] == "failing" and "503" in policy["deliveryError"]

        await eventually(failing)


async def test_several_equal_changes_at_once_are_made_and_recorded_once(node, store):
    policy = (await book(node.http, wish())).rpartition("/")[2]
    added = await asyncio.gather(*(degrade(node, 8, 9) for _ in range(4)))
    (degradation,) = {response.json()["id"] for response in added}
    for path in (f"{DEGRADATIONS}/{degradation}", f"{LISTED}/{policy}"):
        answers = await asyncio.gather(*(node.ops.delete(path) for _ in range(4)))
        assert sorted(answer.status_code for answer in answers)[1:] == [404] * 3
    assert await recorded(store) == ["bdt.degrade", "bdt.degradations.delete", "bdt.delete"]


async def test_a_change_whose_effect_is_no_longer_as_shown_is_refused(node, store, receiver):
    path = await book(node.http, wish(**warned_at(receiver)))
    old = (await degrade(node, 20, 21)).json()["id"]
    await settled(store)
    changes = [
        ("POST", DEGRADATIONS, {"timeWindow": hours(9, 10), "capacityFactor": 0}),
        ("DELETE", f"{DEGRADATIONS}/{old}", None),
        ("DELETE", f"{LISTED}/{path.rpartition('/')[2]}", None),
    ]
    shown = [await node.ops.request(m, f"{p}?dryRun=true", json=body) for m, p, body in changes]
    await select(node.http, path, 2)
    await degrade(node, 19, 22)
    for (method, target, body), preview in zip(changes, shown, strict=True):
        seen = {"seen": preview.json()["seen"]}
        assert (await node.ops.request(method, target, params=seen, json=body)).status_code == 409
    assert await recorded(store) == ["bdt.degrade"] * 2


async def test_a_booking_that_moves_between_two_pages_is_listed_once(node):
    first = await book(node.http, wish(8, 14))
    await book(node.http, wish(9, 10, 0.1))
    page = (await node.ops.get(LISTED, params={"limit": 1})).json()
    await select(node.http, first, 3)
    rest = (await node.ops.get(LISTED, params={"cursor": page["next"]})).json()
    assert [each["id"] for each in page["items"] + rest["items"]].count(page["items"][0]["id"]) == 1
    assert len(rest["items"]) == 1
