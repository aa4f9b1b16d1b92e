import time

import pytest

from tests.bdt.consumer import (
    GIGABIT_HOUR,
    HOUR,
    MIDNIGHT,
    POLICIES,
    TWO_AREAS,
    between,
    book,
    create,
    faults,
    hours,
    rate,
    stamp,
    tais,
    windows,
    wish,
)
from tests.support.node import metric

pytestmark = pytest.mark.any_topology

PLMN = {"plmnId": {"mcc": "001", "mnc": "01"}}


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_a_policy_offers_windows_cheapest_first(node, contract, protocol):
    http = node.client(protocol)
    request = wish(18, 32, 1, dnn="iot", interGroupId="0000000a-001-01-ff", warnNotifReq=False)
    response = await http.post(POLICIES, json={**request, "unknown": 1})
    assert response.status_code == 201
    data = response.json()["bdtPolData"]
    assert response.headers["location"] == f"{node.url}{POLICIES}/{data['bdtRefId']}"
    assert response.json()["bdtReqData"] == request
    assert "selTransPolicyId" not in data
    assert data["transfPolicies"] == [
        {"transPolicyId": n, "recTimeInt": when, "ratingGroup": group, "maxBitRateDl": speed}
        for n, when, group, speed in [
            (1, hours(22, 30), 10, "125 Mbps"),
            (2, hours(18, 22), 20, "250 Mbps"),
            (3, hours(30, 32), 20, "500 Mbps"),
        ]
    ]
    assert (await http.get(response.headers["location"])).json() == response.json()


async def test_a_single_offer_is_booked_at_once(node):
    outcomes = ("booked", "no_capacity")
    before = [metric("nf_bdt_requests_total", operation="create", outcome=o) for o in outcomes]
    _, data = await create(node.http, wish(8, 11, 3))
    assert data["selTransPolicyId"] == 1
    refused = await node.http.post(POLICIES, json=wish(8, 11, 0.001))
    assert refused.status_code == 403
    assert "capacity" in refused.json()["detail"]
    after = [metric("nf_bdt_requests_total", operation="create", outcome=o) for o in outcomes]
    assert after == [count + 1 for count in before]


async def test_the_directions_have_capacities_of_their_own(node):
    await create(node.http, wish(8, 9, 1))
    _, data = await create(node.http, wish(8, 9, volPerUe={"totalVolume": GIGABIT_HOUR // 1000}))
    (offer,) = data["transfPolicies"]
    assert (offer.get("maxBitRateDl"), offer["maxBitRateUl"]) == (None, "1 Gbps")


async def test_a_gap_of_a_few_seconds_is_found(node):
    start = MIDNIGHT + 8 * HOUR + 7
    for first, last in ((0, 100), (103, 200)):
        taken = between(start + first, start + last)
        await create(node.http, wish(load=(last - first) / HOUR, desTimeInt=taken))
    _, data = await create(node.http, wish(load=3 / HOUR, desTimeInt=between(start, start + 200)))
    assert windows(data["transfPolicies"]) == [between(start + 100, start + 103)]


async def test_a_booking_counts_in_every_area_it_touches_and_no_other(serve):
    node = await serve(bdt={"areas": TWO_AREAS})
    await create(node.http, wish(8, 9, 0.1, nwAreaInfo=tais(1, 2)))
    cell = {"ncgis": [{**PLMN, "nrCellId": "00000000A"}]}
    for info, load, status in [(tais(1), 0.01, 403), (cell, 0.91, 403), (cell, 0.9, 201)]:
        response = await node.http.post(POLICIES, json=wish(8, 9, load, nwAreaInfo=info))
        assert response.status_code == status
    await create(node.http, wish(8, 9, 1, nwAreaInfo=tais(3)))


async def test_the_rate_of_one_ue_is_capped(serve):
    node = await serve(bdt={"max_ue_rate": "100 Kbps"})
    _, data = await create(node.http, wish(8, 11, 0.3))
    assert [rate(offer["maxBitRateDl"]) for offer in data["transfPolicies"]] == [1000 * 100_000]
    refusal = (await node.http.post(POLICIES, json=wish(8, 11, 0.31))).json()
    assert (refusal["status"], refusal["detail"]) == (
        403,
        "desTimeInt is too short for volPerUe at the cap of 100 Kbps for one UE (bdt.max_ue_rate)",
    )


async def test_an_asp_is_mapped_to_what_the_request_leaves_out(serve):
    node = await serve(bdt={"asps": [{"id": "asp", "dnn": "iot", "sst": 3, "sd": "00000a"}]})
    for members, dnn, snssai in [
        ({}, "iot", {"sst": 3, "sd": "00000a"}),
        ({"dnn": "own", "snssai": {"sst": 1}}, "own", {"sst": 1}),
        ({"aspId": "other"}, None, None),
    ]:
        echoed = (await node.http.post(POLICIES, json=wish(**members))).json()["bdtReqData"]
        assert (echoed.get("dnn"), echoed.get("snssai")) == (dnn, snssai)


async def test_only_features_that_both_support_are_agreed(node):
    for offered, agreed in [("", "0"), ("5", "5"), ("FFFF", "7")]:
        _, data = await create(node.http, wish(suppFeat=offered))
        assert data["suppFeat"] == agreed


async def test_an_equivalent_request_is_sent_to_the_existing_policy(node, contract):
    path, _ = await create(node.http, wish(8, 11, 3, nwAreaInfo=tais(1, 2)))
    elsewhere = {
        "startTime": stamp(MIDNIGHT + 10 * HOUR).replace("Z", "+02:00"),
        "stopTime": stamp(MIDNIGHT + 11 * HOUR).replace("Z", ".000Z"),
    }
    same = wish(load=3, desTimeInt=elsewhere, nwAreaInfo=tais(2, 1), warnNotifReq=False)
    response = await node.http.post(POLICIES, json=same)
    assert (response.status_code, response.headers["location"]) == (303, node.url + path)


async def test_a_request_whose_offers_are_all_gone_gets_new_ones(node):
    stale, _ = await create(node.http, wish(8, 11, 0.9))
    await book(node.http, wish(8, 11, 1.8, aspId="other"))
    fresh, data = await create(node.http, wish(8, 11, 0.9))
    assert fresh != stale
    assert windows(data["transfPolicies"]) == [hours(8, 11)]
    again = await node.http.post(POLICIES, json=wish(8, 11, 0.9))
    assert again.headers["location"] == node.url + fresh


async def test_a_window_that_has_begun_is_planned_from_now(node):
    now = int(time.time())
    _, data = await create(node.http, wish(desTimeInt=between(0, now + 3 * HOUR)))
    assert min(when["startTime"] for when in windows(data["transfPolicies"])) >= stamp(now)


async def test_a_bad_request_names_its_member(node):
    day = hours(8, 9)
    for members, pointer in [
        ({"desTimeInt": hours(8, 8)}, "/desTimeInt"),
        ({"desTimeInt": hours(9, 8)}, "/desTimeInt"),
        ({"desTimeInt": hours(-100, -90)}, "/desTimeInt"),
        ({"desTimeInt": hours(8, 24 * 91)}, "/desTimeInt"),
        ({"desTimeInt": between(MIDNIGHT + 0.25, MIDNIGHT + 0.75)}, "/desTimeInt"),
        ({"desTimeInt": {**day, "stopTime": "9999-12-31T23:59:59.9Z"}}, "/desTimeInt"),
        ({"desTimeInt": {**day, "stopTime": "9999-12-31T23:59:59-23:00"}}, "/desTimeInt/stopTime"),
        ({"desTimeInt": {**day, "startTime": "tomorrow"}}, "/desTimeInt/startTime"),
        ({"desTimeInt": {"startTime": day["startTime"]}}, "/desTimeInt/stopTime"),
        ({"volPerUe": {}}, "/volPerUe"),
        ({"volPerUe": {"duration": 60, "totalVolume": 0}}, "/volPerUe"),
        ({"volPerUe": {"totalVolume": 2**63}}, "/volPerUe/totalVolume"),
        ({"numOfUes": 0}, "/numOfUes"),
        ({"numOfUes": True}, "/numOfUes"),
        ({"aspId": None}, "/aspId"),
        ({"warnNotifReq": True}, "/notifUri"),
        ({"notifUri": "nef/bdt"}, "/notifUri"),
        ({"interGroupId": "all"}, "/interGroupId"),
        ({"nwAreaInfo": {"tais": []}}, "/nwAreaInfo/tais"),
        ({"nwAreaInfo": tais(*range(1025))}, "/nwAreaInfo/tais"),
        ({"nwAreaInfo": {"gRanNodeIds": [PLMN]}}, "/nwAreaInfo/gRanNodeIds/0"),
    ]:
        assert faults(await node.http.post(POLICIES, json=wish(**members))) == [pointer], members


async def test_the_largest_numbers_simply_do_not_fit(node):
    request = wish(0, 24 * 87, numOfUes=2**63 - 1, volPerUe={"totalVolume": 2**63 - 1})
    assert (await node.http.post(POLICIES, json=request)).status_code == 403


async def test_areas_times_days_are_limited(serve):
    areas = [{"name": f"a{n}", "tais": [f"001-01-{n:06x}"]} for n in range(64)]
    node = await serve(bdt={"areas": areas})
    everywhere = tais(*range(64))
    await create(node.http, wish(0, 24 * 64, 24 * 64, nwAreaInfo=everywhere))
    response = await node.http.post(POLICIES, json=wish(0, 24 * 65, nwAreaInfo=everywhere))
    assert faults(response) == ["/desTimeInt"]
