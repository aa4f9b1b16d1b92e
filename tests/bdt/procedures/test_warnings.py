import pytest

from nf.bdt.settings import BdtSettings
from nf.bdt.store.policies import BdtStore
from tests.bdt.consumer import (
    DEGRADATIONS,
    POLICIES,
    TWO_AREAS,
    book,
    create,
    degrade,
    faults,
    hours,
    read,
    select,
    settled,
    tais,
    warned_at,
    windows,
    wish,
)
from tests.support.bindings import patch
from tests.support.node import eventually, metric

pytestmark = pytest.mark.any_topology

NO_NOTIFIER = {"enabled": False}


async def test_create_select_degrade_warn_and_reselect(node, store, receiver, contract):
    delivered = metric("nf_bdt_warnings_total", outcome="delivered")
    path = await book(node.http, wish(load=1, nwAreaInfo=tais(1), **warned_at(receiver)))
    await degrade(node, 7, 9, 0.5, nwAreaInfo=tais(1))
    await settled(store)

    (request,) = receiver.requests
    warning = request.json
    contract.check_schema(contract.BDT, "Notification", warning)
    assert (request.method, request.path) == ("POST", "/bdt")
    assert (warning["timeWindow"], warning["nwAreaInfo"]) == (hours(7, 9), tais(1))
    assert [offer["transPolicyId"] for offer in warning["candPolicies"]] == [4]
    assert windows(warning["candPolicies"]) == [hours(8, 11)]
    data = await read(node.http, path)
    assert (data["bdtRefId"], data["selTransPolicyId"]) == (warning["bdtRefId"], 1)
    assert data["transfPolicies"][1:] == warning["candPolicies"]
    assert metric("nf_bdt_warnings_total", outcome="delivered") == delivered + 1

    assert (await select(node.http, path, 4)).json()["bdtPolData"]["selTransPolicyId"] == 4
    assert (await select(node.http, path, 1)).status_code == 403


async def test_a_warned_consumer_may_select_none(node, receiver):
    path = await book(node.http, wish(load=1, **warned_at(receiver)))
    await degrade(node, 8, 9)
    (request,) = await receiver.received(1)
    assert windows(request.json["candPolicies"]) == [hours(9, 10), hours(10, 11)]
    assert (await select(node.http, path, 0)).status_code == 200
    await create(node.http, wish(9, 11, 2))


async def test_without_a_candidate_the_policy_stays_and_nothing_is_sent(node, store, receiver):
    counted = metric("nf_bdt_warnings_total", outcome="no_candidate")
    path = await book(node.http, wish(**warned_at(receiver)))
    before = await read(node.http, path)
    await degrade(node, 0, 24)
    await settled(store)
    assert (await read(node.http, path), receiver.requests) == (before, [])
    assert metric("nf_bdt_warnings_total", outcome="no_candidate") > counted


async def test_only_bookings_that_do_not_fit_and_ask_for_it_are_warned(serve, store, receiver):
    node = await serve(bdt={"areas": TWO_AREAS})
    south = {"load": 0.1, "nwAreaInfo": tais(2), **warned_at(receiver)}
    hit = await book(node.http, wish(**south))
    await book(node.http, wish(**south, aspId="later"), 2)
    await create(node.http, wish(**south, aspId="undecided"))
    for members in [
        {"warnNotifReq": False},
        {"suppFeat": "4"},
        {"nwAreaInfo": tais(1)},
        {"volPerUe": {"uplinkVolume": 1000}},
    ]:
        await book(node.http, wish(**{**south, **members}))
    await degrade(node, 8, 9, 0.2, areas=["south"])
    await settled(store)
    assert [f"{POLICIES}/{r.json['bdtRefId']}" for r in receiver.requests] == [hit]


async def test_a_warning_is_repeated_only_when_its_candidates_no_longer_fit(node, store, receiver):
    await book(node.http, wish(load=1, **warned_at(receiver)))
    for start, warnings in [(8, 1), (20, 1), (9, 2)]:
        await degrade(node, start, start + 1)
        await settled(store)
        assert len(receiver.requests) == warnings
    (candidate,) = receiver.requests[1].json["candPolicies"]
    assert (candidate["transPolicyId"], candidate["recTimeInt"]) == (6, hours(10, 11))


async def test_a_consumer_whose_candidates_were_taken_gets_new_ones(serve, store, receiver):
    node = await serve()
    blocker = await book(node.http, wish(11, 12, 1, aspId="blocker"))
    path = await book(node.http, wish(8, 12, 1, **warned_at(receiver)))
    await degrade(node, 8, 9)
    await settled(store)
    await select(node.http, blocker, 0)
    await settled(store)
    await create(node.http, wish(9, 11, 2, aspId="rival"))
    (first,) = receiver.requests
    taken = first.json["candPolicies"][0]["transPolicyId"]
    assert (await select(node.http, path, taken)).status_code == 403
    stored = (await read(node.http, path))["transfPolicies"][1:]
    assert windows(stored) == [hours(11, 12)]
    assert (await receiver.received(2))[1].json["candPolicies"] == stored
    assert (await select(node.http, path, stored[0]["transPolicyId"])).status_code == 200


@pytest.mark.parametrize("choice", [0, 2], ids=["freed", "moved"])
async def test_capacity_given_back_brings_a_candidate(node, store, receiver, choice):
    other = await book(node.http, wish(9, 12, 1, aspId="other"))
    await book(node.http, wish(8, 10, 1, **warned_at(receiver)))
    await degrade(node, 8, 9)
    await settled(store)
    assert receiver.requests == []
    conditions = BdtStore(store, BdtSettings()).conditions
    version = (await conditions.current()).version
    assert (await select(node.http, other, choice)).status_code == 200
    await settled(store)
    assert [windows(r.json["candPolicies"]) for r in receiver.requests] == [[hours(9, 10)]]
    assert (await conditions.current()).version == version


@pytest.mark.parametrize("overloaded", [False, True])
async def test_freeing_calls_for_a_review_only_under_overload(serve, store, overloaded):
    node = await serve(jobs=False)
    conditions = BdtStore(store, BdtSettings()).conditions
    path = await book(node.http, wish())
    await degrade(node, 20, 21)
    for choice in (2, 3):
        begun = await conditions.review_state()
        await select(node.http, path, choice)
        await conditions.reviewed(begun, overloaded=overloaded)
        assert (await conditions.review_state()).unreviewed == overloaded
    await conditions.reviewed(await conditions.review_state(), overloaded=overloaded)
    assert not (await conditions.review_state()).unreviewed
    await select(node.http, path, 0)
    assert (await conditions.review_state()).unreviewed == overloaded


async def test_an_answer_leaves_others_the_candidates_that_still_fit(node, store, receiver):
    other = await book(node.http, wish(7, 10, 1, aspId="other"))
    path = await book(node.http, wish(load=1, **warned_at(receiver)))
    await degrade(node, 8, 9)
    await settled(store)
    assert (await select(node.http, other, 3)).status_code == 200
    await settled(store)
    (request,) = receiver.requests
    last = request.json["candPolicies"][-1]["transPolicyId"]
    assert (await select(node.http, path, last)).status_code == 200


async def test_turning_warnings_on_tells_of_a_degradation_already_there(node, store, receiver):
    path = await book(node.http, wish(**warned_at(receiver)))
    off = await patch(node.http, path, {"bdtReqData": {"warnNotifReq": False}})
    assert off.json()["bdtReqData"]["warnNotifReq"] is False
    await degrade(node, 8, 9)
    await settled(store)
    assert receiver.requests == []
    await patch(node.http, path, {"bdtReqData": {"warnNotifReq": True}})
    assert (await receiver.received(1))[0].json["timeWindow"] == hours(8, 9)


async def test_a_warning_outlives_the_replica_that_took_the_degradation(serve, store, receiver):
    idle = await serve(jobs=False, notifier=NO_NOTIFIER)
    await book(idle.http, wish(**warned_at(receiver)))
    await degrade(idle, 8, 9)
    await serve()
    await serve()
    await settled(store)
    assert len(receiver.requests) == 1


async def test_a_warning_not_yet_delivered_goes_with_its_degradation(serve, store, receiver):
    node = await serve(notifier=NO_NOTIFIER)
    path = await book(node.http, wish(**warned_at(receiver)))
    withdrawn = metric("nf_bdt_warnings_total", outcome="withdrawn")
    created = await degrade(node, 8, 9)

    async def warned():
        return (await read(node.http, path))["transfPolicies"][-1]["transPolicyId"] > 3

    await eventually(warned)
    await node.ops.delete(created.headers["location"])
    await eventually(lambda: metric("nf_bdt_warnings_total", outcome="withdrawn") > withdrawn)
    await serve()
    await settled(store)
    assert receiver.requests == []


async def test_a_plan_with_less_capacity_warns_too(serve, store, receiver):
    node = await serve()
    await book(node.http, wish(load=1, **warned_at(receiver)))
    await settled(store)
    await serve(bdt={"areas": [{"name": "default", "downlink": "400 Mbps"}]})
    (request,) = await receiver.received(1)
    assert windows(request.json["candPolicies"]) == [hours(8, 11)]
    assert "timeWindow" not in request.json


async def test_a_warning_is_retried_and_follows_a_redirect(node, receiver):
    answers = iter([503, (307, b"", {"location": "/elsewhere"}), 204])
    receiver.respond = lambda request: next(answers)
    await book(node.http, wish(**warned_at(receiver)))
    await degrade(node, 8, 9)
    assert [r.path for r in await receiver.received(3)] == ["/bdt", "/bdt", "/elsewhere"]


async def test_a_consumer_that_keeps_failing_loses_its_warnings_not_its_booking(serve, receiver):
    node = await serve(notifier={"drop_after": 0.1})
    receiver.respond = lambda request: 500
    path = await book(node.http, wish(**warned_at(receiver)))
    await degrade(node, 8, 9)

    async def dropped():
        return not (await node.http.get(path)).json()["bdtReqData"]["warnNotifReq"]

    await eventually(dropped)
    assert (await read(node.http, path))["selTransPolicyId"] == 1


async def test_degradations_are_listed_read_and_deleted(node):
    later, earlier = await degrade(node, 9, 10, 0.5), await degrade(node, 8, 9)
    location, name = earlier.headers["location"], earlier.json()["id"]
    assert location == f"{node.ops_url}{DEGRADATIONS}/{name}"
    assert (await node.ops.get(location)).json() == {
        "id": name,
        "source": "operator",
        "timeWindow": hours(8, 9),
        "capacityFactor": 0,
    }
    assert (await node.ops.get(DEGRADATIONS)).json() == [earlier.json(), later.json()]
    assert (await node.http.post(POLICIES, json=wish(8, 9))).status_code == 403
    assert [(await node.ops.delete(location)).status_code for _ in range(2)] == [204, 404]
    assert (await node.ops.get(location)).status_code == 404
    await create(node.http, wish(8, 9))


async def test_a_degradation_may_last_for_ever(node):
    always = {"startTime": "0001-01-01T00:00:00Z", "stopTime": "9999-12-31T23:59:59.9Z"}
    await degrade(node, 0, 1, timeWindow=always)
    assert (await node.http.post(POLICIES, json=wish())).status_code == 403


async def test_a_bad_degradation_is_refused(node):
    (place,) = tais(1)["tais"]
    good = {"timeWindow": hours(8, 9), "capacityFactor": 0.5}
    for members, pointer in [
        ({"capacityFactor": 1.01}, "/capacityFactor"),
        ({"capacityFactor": "half"}, "/capacityFactor"),
        ({"timeWindow": hours(9, 8)}, "/timeWindow"),
        ({"timeWindow": hours(-100, -90)}, "/timeWindow"),
        ({"areas": ["nowhere"]}, "/areas"),
        ({"nwArea": tais(1)}, "/nwArea"),
        ({"nwAreaInfo": {}}, "/nwAreaInfo"),
        ({"nwAreaInfo": {"tai": [place]}}, "/nwAreaInfo/tai"),
        ({"nwAreaInfo": {"tais": [place], "ncgi": []}}, "/nwAreaInfo/ncgi"),
        ({"nwAreaInfo": {"tais": [{**place, "NID": "0" * 11}]}}, "/nwAreaInfo/tais/0/NID"),
    ]:
        assert faults(await node.ops.post(DEGRADATIONS, json={**good, **members})) == [pointer]
    assert (await node.ops.get(DEGRADATIONS)).json() == []


async def test_degradations_are_limited(node, monkeypatch):
    monkeypatch.setattr("nf.bdt.store.conditions.MAX_DEGRADATIONS", 1)
    await degrade(node, 8, 9)
    body = {"timeWindow": hours(9, 10), "capacityFactor": 0}
    assert (await node.ops.post(DEGRADATIONS, json=body)).status_code == 403
