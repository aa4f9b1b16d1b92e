"""Retries, and members that generated clients write although they mean nothing by them."""

import pytest

from tests.bdt.af import SUBSCRIPTIONS, choose, subscribe, transfer, warned_at
from tests.bdt.consumer import create, wish
from tests.support.bindings import patch

POINT = {"shape": "POINT", "point": {"lon": 1, "lat": 2}}


@pytest.mark.parametrize("features", ["3f", "2"])
async def test_a_retried_put_with_selected_policy_0_keeps_the_booking(node, features):
    members = {"supportedFeatures": features, "selectedPolicy": 0}
    link = (await subscribe(node.http, transfer(8, 9, 0.9, **members)))["self"]
    first, again = [await node.http.put(link, json=transfer(8, 9, 0.95, **members)) for _ in "12"]
    assert first.json()["selectedPolicy"] == 2
    assert again.json() == first.json()


async def test_a_post_finds_the_subscription_as_it_has_been_patched(node):
    old, new = (
        transfer(8, 9, 0.9, notificationDestination=f"http://127.0.0.1:1/{x}") for x in "ab"
    )
    made = await subscribe(node.http, old)
    await choose(node.http, made, 1, notificationDestination=new["notificationDestination"])
    assert (await subscribe(node.http, new))["self"] == made["self"]


async def test_a_post_finds_the_subscription_whose_warnings_a_patch_has_turned_on(node, receiver):
    made = await subscribe(node.http, transfer(8, 9, 0.9))
    await choose(node.http, made, 1, **warned_at(receiver))
    again = await subscribe(node.http, transfer(8, 9, 0.9, **warned_at(receiver)))
    assert again["self"] == made["self"]


async def test_the_order_of_members_makes_no_second_subscription(node):
    areas = [{"geographicAreas": [each]} for each in (POINT, dict(reversed(POINT.items())))]
    one, other = [await subscribe(node.http, transfer(load=0.1, locationArea5G=a)) for a in areas]
    assert one["self"] == other["self"]


@pytest.mark.parametrize(
    "area",
    [
        {"geographicAreas": [{**POINT, "pointList": []}]},
        {"geographicAreas": [POINT], "nwAreaInfo": {"tais": [], "ncgis": []}},
    ],
)
async def test_an_empty_list_beside_a_described_place_is_ignored(node, area):
    made = await subscribe(node.http, transfer(locationArea5G=area))
    assert made["locationArea5G"]["geographicAreas"] == [POINT]


@pytest.mark.parametrize("uri", ["", None])
async def test_a_blank_notif_uri_does_not_cost_the_selection(node, uri):
    path, _ = await create(node.http, wish())
    body = {"bdtPolData": {"selTransPolicyId": 1}, "bdtReqData": {"notifUri": uri}}
    assert (await patch(node.http, path, body)).status_code == 200


async def test_a_described_place_has_a_limit(node):
    area = {"geographicAreas": [{**POINT, "x": "a" * 17_000}]}
    refused = await node.http.post(SUBSCRIPTIONS, json=transfer(locationArea5G=area))
    assert (refused.status_code, "16384 bytes" in refused.text) == (400, True)
