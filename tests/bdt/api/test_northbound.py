import asyncio

import pytest

from nf.bdt.store.keys import CONDITIONS
from tests.bdt.af import (
    NORTH,
    SUBSCRIPTIONS,
    booked,
    choose,
    offered,
    subscribe,
    transfer,
    warned_at,
)
from tests.bdt.consumer import (
    POLICIES,
    TWO_AREAS,
    create,
    degrade,
    faults,
    holds_no_policy,
    hours,
    select,
    settled,
    tais,
    wish,
)
from tests.bdt.replica import Replica
from tests.support.bindings import patch
from tests.support.keys import ec_key, public_pem, token

pytestmark = pytest.mark.any_topology

POINT = {"shape": "POINT", "point": {"lon": 13.4, "lat": 52.5}}


async def test_an_af_negotiates_selects_reads_and_deletes(node, redis):
    given = transfer(
        aspId="maps",
        externalGroupId="fleet@example.org",
        trafficDes="0a",
        energyInd=True,
        locationArea={"cellIds": ["1"], "enodeBIds": ["2"]},
        locationArea5G={"nwAreaInfo": tais(1), "geographicAreas": [POINT]},
    )
    made = await subscribe(node.http, given)
    assert {name: made[name] for name in given} == given | {"supportedFeatures": "3e"}
    assert "selectedPolicy" not in made
    assert made["transferPolicies"][1] == {
        "bdtPolicyId": 2,
        "timeWindow": hours(9, 10),
        "ratingGroup": 20,
        "maxDownlinkBandwidth": 500_000_000,
    }
    chosen = await patch(node.http, made["self"], {"selectedPolicy": 2}, "application/json")
    assert chosen.json() == made | {"selectedPolicy": 2}
    assert (await node.http.get(SUBSCRIPTIONS)).json() == [chosen.json()]
    assert [(await node.http.delete(made["self"])).status_code for _ in range(2)] == [204, 404]
    assert (await node.http.get(SUBSCRIPTIONS)).json() == []
    assert holds_no_policy(redis)


async def test_afs_and_nefs_book_in_one_ledger(serve, store):
    node = await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    north = {"nwAreaInfo": {**tais(1), "ecgis": []}}
    made = await subscribe(node.http, transfer(8, 9, 0.08, locationArea5G=north))
    assert made["selectedPolicy"] == 1
    assert (await node.http.post(POLICIES, json=wish(8, 9, 0.08, **north))).status_code == 403
    await create(node.http, wish(8, 9, 1))
    refused = await node.http.post(SUBSCRIPTIONS, json=transfer(8, 9, 0.01))
    assert refused.status_code == 403
    assert "no window in desiredTimeWindow" in refused.json()["detail"]
    assert (await choose(node.http, made, 0)).json()["selectedPolicy"] == 0
    await create(node.http, wish(8, 9, 0.08, **north))


async def test_repeating_a_request_books_once_and_only_for_the_same_af(node):
    body = transfer(8, 9, 0.26, aspId="shared", supportedFeatures="20")
    first, *again = await asyncio.gather(*(subscribe(node.http, body) for _ in range(3)))
    assert again == [first, first]
    other = await subscribe(node.http, body, "af2")
    _, of_nef = await create(node.http, wish(8, 9, 0.26, aspId="shared", suppFeat=""))
    assert len({first["referenceId"], other["referenceId"], of_nef["bdtRefId"]}) == 3


async def test_a_policy_is_found_only_by_its_maker(node):
    made = await subscribe(node.http, transfer())
    of_nef, data = await create(node.http, wish())
    own_id = made["self"].rpartition("/")[2]
    for url in (f"{NORTH}/af2/subscriptions/{own_id}", f"{SUBSCRIPTIONS}/{data['bdtRefId']}"):
        answers = [
            await node.http.get(url),
            await node.http.put(url, json=transfer(12, 15)),
            await patch(node.http, url, {"selectedPolicy": 1}),
            await node.http.delete(url),
        ]
        assert [answer.status_code for answer in answers] == [404] * 4
    url = f"{POLICIES}/{own_id}"
    answers = [
        await node.http.get(url),
        await select(node.http, url, 1),
        await node.http.delete(url),
    ]
    assert [answer.status_code for answer in answers] == [404] * 3
    for name in ("af", "af1%2F", "af2"):
        assert (await node.http.get(f"{NORTH}/{name}/subscriptions")).json() == []
    assert (await node.http.get(SUBSCRIPTIONS)).json() == [made]
    assert (await node.http.get(of_nef)).json()["bdtPolData"] == data


async def test_a_token_reaches_only_the_scs_as_id_of_its_subject(serve, tmp_path):
    key = ec_key()
    (key_file := tmp_path / "nrf.pem").write_text(public_pem(key))
    node = await serve(oauth2={"public_key_file": str(key_file)})
    (api,) = (api for api in node.app.apis if api.root == NORTH)

    async def call(method, url, subject="af1", scope="3gpp-bdt"):
        headers = {"authorization": f"Bearer {token(key, sub=subject, aud='NEF', scope=scope)}"}
        body = {"POST": transfer(), "PUT": transfer(), "PATCH": {"selectedPolicy": 1}}.get(method)
        return await node.http.request(method, url, json=body, headers=headers)

    own_id = (await call("POST", SUBSCRIPTIONS)).json()["self"].rpartition("/")[2]
    for route in api.routes:
        url = NORTH + route.path.format(scsAsId="af1", subscriptionId=own_id)
        assert (await node.http.request(route.method, url, json={})).status_code == 401
        assert (await call(route.method, url, subject="af2")).status_code == 403
        assert (await call(route.method, url, scope="3gpp-pfd-management")).status_code == 403
        assert (await call(route.method, url)).is_success, route.operation


async def test_the_api_can_be_turned_off(serve):
    node = await serve(bdt={"northbound": False}, checked=False)
    assert (await node.http.get(SUBSCRIPTIONS)).is_client_error
    await create(node.http, wish())


async def test_a_bad_request_names_the_member_that_the_af_sent(node):
    for members, pointer in [
        ({"desiredTimeWindow": hours(9, 8)}, "/desiredTimeWindow"),
        ({"desiredTimeWindow": {**hours(8, 9), "stopTime": "x"}}, "/desiredTimeWindow/stopTime"),
        ({"volumePerUE": {}}, "/volumePerUE"),
        ({"numberOfUEs": 0}, "/numberOfUEs"),
        ({"warnNotifEnabled": True}, "/notificationDestination"),
        ({"notificationDestination": "ftp://127.0.0.1/"}, "/notificationDestination"),
        ({"locationArea5G": {"geographicAreas": [{"shape": "POINT"}]}}, "/locationArea5G"),
        ({"selectedPolicy": 9}, "/selectedPolicy"),
    ]:
        made = await subscribe(node.http, transfer())
        assert faults(await node.http.post(SUBSCRIPTIONS, json=transfer(**members))) == [pointer]
        assert faults(await node.http.put(made["self"], json=transfer(**members))) == [pointer]
        assert (await node.http.get(SUBSCRIPTIONS)).json() == [made]
    assert faults(await patch(node.http, made["self"], {})) == ["/selectedPolicy"]
    assert faults(await choose(node.http, made, 4)) == ["/selectedPolicy"]
    assert faults(await choose(node.http, made, 1, warnNotifEnabled=True)) == ["/warnNotifEnabled"]


async def test_an_af_has_a_limit(node, monkeypatch):
    monkeypatch.setattr("nf.bdt.store.policies.MAX_POLICIES_OF_AF", 1)
    await subscribe(node.http, transfer())
    refused = await node.http.post(SUBSCRIPTIONS, json=transfer(12, 15))
    assert (refused.status_code, "limit of 1 " in refused.json()["detail"]) == (403, True)
    await subscribe(node.http, transfer(), "af2")


async def test_put_negotiates_anew_and_may_use_the_room_of_its_own_booking(node, redis):
    made = await subscribe(node.http, transfer(8, 9, 0.6))
    larger = made | transfer(8, 9, 0.9)
    put = (await node.http.put(made["self"], json=larger)).json()
    assert (put["self"], put["selectedPolicy"]) == (made["self"], 2)
    assert put["referenceId"] != made["referenceId"]
    assert (await node.http.put(made["self"], json=larger)).json() == put
    assert await subscribe(node.http, transfer(8, 9, 0.9)) == put
    assert (await node.http.put(made["self"], json=transfer(8, 9, 1.1))).status_code == 403
    assert (await node.http.get(made["self"])).json() == put

    later = (await node.http.put(made["self"], json=transfer(12, 15))).json()
    assert "selectedPolicy" not in later
    assert list(offered(later["transferPolicies"])) == [3, 4, 5]
    path, _ = await create(node.http, wish(8, 9, 1))
    await node.http.delete(path)
    await node.http.delete(made["self"])
    assert holds_no_policy(redis)


async def test_put_of_the_same_transfer_keeps_the_booking_and_the_group(node, receiver):
    made = await booked(node.http, transfer(externalGroupId="a@example.org"))
    changed = made | warned_at(receiver) | {"selectedPolicy": 3}
    assert (await node.http.put(made["self"], json=changed)).json() == changed
    regrouped = changed | {"externalGroupId": "b@example.org"}
    assert faults(await node.http.put(made["self"], json=regrouped)) == ["/externalGroupId"]


async def test_an_af_is_warned_in_its_own_format(node, store, receiver, contract):
    made = await booked(node.http, transfer(load=0.9, **warned_at(receiver)))
    await booked(node.http, transfer(load=0.01, supportedFeatures="2", **warned_at(receiver)))
    await degrade(node, 8, 9, nwAreaInfo=tais(1))
    await settled(store)
    (request,) = receiver.requests
    contract.check_schema(contract.BDT_NORTHBOUND, "ExNotification", request.json)
    assert request.headers["user-agent"].startswith("NEF")
    warning = request.json
    assert offered(warning.pop("candPolicies")) == {4: hours(9, 10), 5: hours(10, 11)}
    assert warning == {
        "bdtRefId": made["referenceId"],
        "timeWindow": hours(8, 9),
        "locationArea5G": {"nwAreaInfo": tais(1)},
    }
    await choose(node.http, made, 1, notificationDestination=f"{receiver.url}/moved")
    assert (await receiver.received(2))[1].path == "/moved"
    assert (await choose(node.http, made, 5)).json()["selectedPolicy"] == 5


async def test_what_a_first_release_review_left_out_is_made_up_for(serve, store, receiver):
    quiet = await serve(jobs=False)
    place = {"nwAreaInfo": tais(1)}
    await booked(quiet.http, transfer(load=0.2, locationArea5G=place, **warned_at(receiver)))
    await Replica(store, areas=TWO_AREAS).start_as_first_release()
    await store.write("HDEL", CONDITIONS, "review", "moving")
    await serve()
    (request,) = await receiver.received(1)
    assert request.json["candPolicies"][0]["maxDownlinkBandwidth"] <= 100_000_000
