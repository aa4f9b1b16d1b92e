import time

import pytest

from nf.bdt.settings import BdtSettings
from nf.bdt.store.policies import BdtStore
from tests.bdt import af
from tests.bdt.consumer import (
    DEGRADATIONS,
    POLICIES,
    between,
    book,
    create,
    degrade,
    faults,
    holds_no_policy,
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

POINTER = "/bdtPolData/selTransPolicyId"


async def test_an_offer_taken_meanwhile_is_refused_until_its_holder_moves(node, contract):
    first, _ = await create(node.http, wish(load=1))
    second, _ = await create(node.http, wish(load=1, aspId="other"))
    assert (await select(node.http, first, 1)).json()["bdtPolData"]["selTransPolicyId"] == 1
    refused = await select(node.http, second, 1)
    assert refused.status_code == 403
    assert "taken" in refused.json()["detail"]
    assert "selTransPolicyId" not in await read(node.http, second)
    for path, number, status in [
        (first, 1, 200),
        (first, 2, 200),
        (second, 1, 200),
        (first, 1, 403),
    ]:
        assert (await select(node.http, path, number)).status_code == status
    assert (await read(node.http, first))["selTransPolicyId"] == 2
    assert (await select(node.http, second, 2)).status_code == 403


async def test_selecting_0_frees_the_booking(node, store):
    path, _ = await create(node.http, wish(load=3))
    assert (await select(node.http, path, 0)).json()["bdtPolData"]["selTransPolicyId"] == 0
    assert (await BdtStore(store, BdtSettings()).whole_ledger()).pages == {}
    await create(node.http, wish(load=3, aspId="other"))


async def test_an_offer_degraded_meanwhile_is_refused(node):
    path, _ = await create(node.http, wish(load=0.5))
    await degrade(node, 8.5, 8.6, 0.49)
    await degrade(node, 9, 10, 0.5)
    assert [(await select(node.http, path, n)).status_code for n in (1, 2)] == [403, 200]


async def test_the_flat_body_of_older_consumers_selects_too(node):
    path, _ = await create(node.http, wish(suppFeat=""))
    response = await patch(node.http, path, {"selTransPolicyId": 3})
    assert response.json()["bdtPolData"]["selTransPolicyId"] == 3


async def test_a_bad_patch_names_its_member_and_changes_nothing(node):
    path = await book(node.http, wish(suppFeat="4"))
    before = (await node.http.get(path)).json()
    second = {"bdtPolData": {"selTransPolicyId": 2}}
    for body, pointer in [
        ({"bdtPolData": {"selTransPolicyId": 0}}, POINTER),
        ({"bdtPolData": {"selTransPolicyId": 4}}, POINTER),
        ({"bdtPolData": {"selTransPolicyId": -(10**30)}}, POINTER),
        ({"bdtPolData": {}}, POINTER),
        ({"bdtPolData": None}, "/bdtPolData"),
        ({"selTransPolicyId": 9}, "/selTransPolicyId"),
        ({**second, "selTransPolicyId": 3}, "/selTransPolicyId"),
        ({**second, "bdtReqData": {"warnNotifReq": True}}, "/bdtReqData/warnNotifReq"),
    ]:
        assert faults(await patch(node.http, path, body)) == [pointer], body
    assert (await patch(node.http, path, {})).json() == before


async def test_an_unknown_policy_is_not_found(node, contract):
    path = f"{POLICIES}/%7Bnone%7D"
    for response in (await node.http.get(path), await select(node.http, path, 1)):
        assert (response.status_code, response.json()["cause"]) == (404, "BDT_POLICY_NOT_FOUND")


async def test_deleting_a_policy_frees_its_capacity_and_leaves_nothing(node, redis):
    request = wish(load=3, suppFeat="4")
    path, _ = await create(node.http, request)
    assert (await node.http.post(POLICIES, json=wish(aspId="other"))).status_code == 403
    deleted = metric("nf_bdt_requests_total", operation="delete", outcome="deleted")
    assert (await node.http.delete(path)).status_code == 204
    assert metric("nf_bdt_requests_total", operation="delete", outcome="deleted") == deleted + 1
    assert holds_no_policy(redis)
    for response in (await node.http.delete(path), await node.http.get(path)):
        assert (response.status_code, response.json()["cause"]) == (404, "BDT_POLICY_NOT_FOUND")
    assert (await create(node.http, request))[0] != path


async def test_a_deletion_gives_an_overloaded_booking_its_candidate(node, store, receiver):
    await book(node.http, wish(8, 10, 0.9, **warned_at(receiver)))
    rival = await book(node.http, wish(9, 10, 0.9, aspId="rival"))
    await degrade(node, 8, 9)
    await settled(store)
    assert receiver.requests == []
    await node.http.delete(rival)
    assert windows((await receiver.received(1))[0].json["candPolicies"]) == [hours(9, 10)]


async def test_warnings_follow_a_patched_notif_uri(node, store, receiver):
    receiver.respond = lambda r: (503, b"", {"retry-after": "600"}) if r.path == "/bdt" else 204
    path = await book(node.http, wish(**warned_at(receiver)))
    await degrade(node, 8, 9)
    await receiver.received(1)
    for name in ("second", "third"):
        uri = f"{receiver.url}/{name}"
        patched = await patch(node.http, path, {"bdtReqData": {"notifUri": uri}})
        assert patched.json()["bdtReqData"]["notifUri"] == uri
        await settled(store)
        assert receiver.requests[-1].path == f"/{name}"
    assert (await node.http.get(path)).json() == patched.json()
    headers = receiver.requests[-1].headers
    assert headers["3gpp-sbi-callback"].startswith("Npcf_BDTPolicyControl_BdtNotification")
    assert headers["user-agent"].startswith("PCF")


async def test_a_patch_may_bring_the_first_notif_uri_but_no_forbidden_one(node, receiver):
    path = await book(node.http, wish())
    await degrade(node, 8, 9)
    for uri in ("ftp://127.0.0.1/x", "x", 1):
        refused = await patch(node.http, path, {"bdtReqData": {"notifUri": uri}})
        assert faults(refused) == ["/bdtReqData/notifUri"]
    assert (await patch(node.http, path, {"bdtReqData": warned_at(receiver)})).status_code == 200
    await receiver.received(1)


async def test_the_energy_indicator_is_kept_and_patched(node):
    path, _ = await create(node.http, wish(energyInd=True))
    await create(node.http, wish())
    assert (await node.http.get(path)).json()["bdtReqData"]["energyInd"] is True
    patched = await patch(node.http, path, {"bdtReqData": {"energyInd": False}})
    assert patched.json()["bdtReqData"]["energyInd"] is False


@pytest.mark.parametrize("media", ["application/json", "application/json-patch+json"])
async def test_a_merge_patch_may_be_mislabelled(node, media):
    path, _ = await create(node.http, wish())
    patched = await patch(node.http, path, {"bdtPolData": {"selTransPolicyId": 2}}, media)
    assert patched.json()["bdtPolData"]["selTransPolicyId"] == 2
    assert (await patch(node.http, path, [{"op": "add"}], media)).is_client_error


async def test_an_empty_list_is_left_out_beside_a_real_place_and_refused_alone(node):
    padded, empty = {**tais(1), "ncgis": [], "gRanNodeIds": []}, {"tais": []}
    path, _ = await create(node.http, wish(nwAreaInfo=padded))
    assert (await node.http.get(path)).json()["bdtReqData"]["nwAreaInfo"] == tais(1)
    assert faults(await node.http.post(POLICIES, json=wish(nwAreaInfo=empty)))
    assert (await degrade(node, 8, 9, nwAreaInfo=padded, areas=[])).json()["nwAreaInfo"] == tais(1)
    for members in ({"nwAreaInfo": empty}, {"areas": []}, {"areas": [], "nwAreaInfo": {}}):
        body = {"timeWindow": hours(8, 9), "capacityFactor": 0, **members}
        assert faults(await node.ops.post(DEGRADATIONS, json=body))


async def test_the_gauges_show_the_booked_share(node):
    await create(node.http, wish(8, 9, 0.6))
    await af.subscribe(node.http, af.transfer(12, 15))
    await degrade(node, 8, 9, 0.5)
    await node.ops.get("/metrics")
    assert metric("nf_bdt_booked_peak_ratio", area="default", direction="downlink") == 1.2
    assert metric("nf_bdt_booked_peak_ratio", area="default", direction="uplink") == 0
    assert metric("nf_bdt_booked_ratio") == 0
    assert (metric("nf_bdt_policies"), metric("nf_bdt_degradations")) == (2, 1)


@pytest.mark.slow
async def test_what_has_ended_is_kept_for_the_retention_and_then_leaves_nothing(serve, redis):
    node = await serve()
    stop = int(time.time()) + 5
    soon = between(stop - 2, stop)
    path, _ = await create(node.http, wish(load=1e-5, desTimeInt=soon))
    freed, _ = await create(node.http, wish(load=2e-5, desTimeInt=soon))
    await select(node.http, freed, 0)
    await af.subscribe(node.http, af.transfer(load=1e-5, desiredTimeWindow=soon))
    await node.ops.post(DEGRADATIONS, json={"timeWindow": soon, "capacityFactor": 0.5})

    async def degradation_is_gone():
        return (await node.ops.get(DEGRADATIONS)).json() == []

    await eventually(degradation_is_gone)
    assert (await read(node.http, path))["selTransPolicyId"] == 1
    assert "passed" in (await select(node.http, freed, 1)).json()["detail"]

    await serve(bdt={"retention": 0})
    lasting = {b"nf:{bdt}:conditions", b"nf:live:{bdt}:roster"}
    await eventually(lambda: not [key for key in set(redis.keys()) - lasting if b"{bdt}" in key])
    assert (await node.http.get(path)).status_code == 404
