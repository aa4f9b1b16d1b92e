import time

import pytest

from nf.bdt.procedures.status import BdtStatus
from nf.bdt.settings import BdtSettings
from nf.bdt.store.policies import BdtStore
from tests.bdt.consumer import (
    DEGRADATIONS,
    POLICIES,
    between,
    book,
    create,
    degrade,
    faults,
    read,
    select,
    warned_at,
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


async def test_the_gauges_show_the_booked_share(node):
    await create(node.http, wish(8, 9, 0.6))
    await degrade(node, 8, 9, 0.5)
    await node.ops.get("/metrics")
    assert metric("nf_bdt_booked_peak_ratio", area="default", direction="downlink") == 1.2
    assert metric("nf_bdt_booked_peak_ratio", area="default", direction="uplink") == 0
    assert metric("nf_bdt_booked_ratio") == 0
    assert (metric("nf_bdt_policies"), metric("nf_bdt_degradations")) == (1, 1)


async def test_policies_with_a_callback_are_listed_as_subscribers(node, store, receiver):
    _, data = await create(node.http, wish(**warned_at(receiver)))
    await create(node.http, wish())
    policies = BdtStore(store, BdtSettings())
    listed = [each async for each in BdtStatus(policies).subscribers()]
    assert listed == [(data["bdtRefId"], f"{receiver.url}/bdt")]
    assert (await policies.count_policies(), await policies.conditions.count_degradations()) == (
        2,
        0,
    )


@pytest.mark.slow
async def test_what_has_ended_is_kept_for_the_retention_and_then_leaves_nothing(serve, redis):
    node = await serve()
    stop = int(time.time()) + 5
    soon = between(stop - 2, stop)
    path, _ = await create(node.http, wish(load=1e-5, desTimeInt=soon))
    freed, _ = await create(node.http, wish(load=2e-5, desTimeInt=soon))
    await select(node.http, freed, 0)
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
