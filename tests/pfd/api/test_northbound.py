import asyncio

import pytest

from nf.pfd.procedures.catalogue import OperatorCatalogue
from nf.pfd.store.applications import PfdStore
from tests.pfd.support import NORTH, audit, create, data, fetch_all, management, pfd, provision
from tests.support.bindings import patch
from tests.support.keys import ec_key, public_pem, token

pytestmark = pytest.mark.any_topology

TRANSACTIONS = f"{NORTH}/af1/transactions"


def duplicated(*names):
    return {"externalAppIds": list(names), "failureCode": "APP_ID_DUPLICATED"}


async def test_a_transaction_is_created_read_replaced_and_deleted(node, contract):
    sent = management(data("a"), data("b/c"), supportedFeatures="f", notificationDestination="u:x")
    created = await node.http.post(TRANSACTIONS, json=sent)
    url = created.headers["location"]
    assert created.json() == {
        "self": url,
        "supportedFeatures": "1",
        "notificationDestination": "u:x",
        "pfdDatas": {
            "a": {"self": f"{url}/applications/a", **data("a")},
            "b/c": {"self": f"{url}/applications/b%2Fc", **data("b/c")},
        },
    }
    assert (await node.http.get(url)).json() == created.json()
    assert (await node.http.get(TRANSACTIONS)).json() == [created.json()]

    replaced = await node.http.put(url, json=management(data("a", q="2"), data("d")))
    assert replaced.json() == (await node.http.get(url)).json()
    assert await fetch_all(node.http) == {"a": {"q": pfd("q", "2")}, "d": {"p": pfd("p", "u")}}

    assert (await node.http.delete(url)).status_code == 204
    assert (await node.http.get(url)).status_code == 404
    assert (await node.http.get(TRANSACTIONS)).json() == []
    assert await fetch_all(node.http) == {}


async def test_patching_a_transaction_merges_and_removes(node):
    url = await create(
        node.http, data("a", p="1", q="1"), data("b"), data("kept"), notificationDestination="u:x"
    )
    changes = {"a": {"pfds": {"p": None, "r": pfd("r", "1")}}, "b": None, "c": data("c")}
    response = await patch(node.http, url, {"pfdDatas": changes})
    assert response.json()["notificationDestination"] == "u:x"
    stored = await fetch_all(node.http)
    assert {name: set(pfds) for name, pfds in stored.items()} == {
        "a": {"q", "r"},
        "c": {"p"},
        "kept": {"p"},
    }
    response = await patch(node.http, url, {"notificationDestination": "u:y"})
    assert response.json()["notificationDestination"] == "u:y"
    for bad in (
        [],
        {"pfdDatas": None},
        {"pfdDatas": dict.fromkeys(stored)},
        {"pfdDatas": {"a": 1}},
    ):
        assert (await patch(node.http, url, bad)).status_code == 400
    assert await fetch_all(node.http) == stored


async def test_an_application_is_read_replaced_patched_and_deleted(node, contract):
    url = await create(node.http, data("a"), data("b"))
    a, b = f"{url}/applications/a", f"{url}/applications/b"
    replaced = await node.http.put(a, json={**data("a", p="1", q="1"), "allowedDelay": 5})
    assert replaced.json() == {
        "self": a,
        **data("a", p="1", q="1"),
        "allowedDelay": 5,
        "cachingTime": 3600,
    }
    assert (await node.http.get(a)).json() == replaced.json()
    changes = {"pfds": {"p": {"pfdId": "p"}, "q": {"urls": ["2"]}}, "allowedDelay": None}
    assert (await patch(node.http, a, changes)).json() == {"self": a, **data("a", q="2")}
    assert (await node.http.put(a, json=data("b"))).status_code == 400

    assert (await node.http.delete(a)).status_code == 204
    for method in ("GET", "PUT", "DELETE"):
        assert (await node.http.request(method, a, json=data("a"))).status_code == 404
    assert (await node.http.delete(b)).status_code == 204
    assert (await node.http.get(url)).status_code == 404


async def test_an_application_that_is_anothers_is_reported_and_left_alone(node, store, contract):
    await provision(store, {"operators": {"p": "first"}})
    await create(node.http, data("theirs", p="first"), af="af2")
    created = await node.http.post(
        TRANSACTIONS, json=management(data("theirs"), data("mine"), data("operators"))
    )
    url = created.headers["location"]
    assert list(created.json()["pfdDatas"]) == ["mine"]
    assert created.json()["pfdReports"] == {"APP_ID_DUPLICATED": duplicated("operators", "theirs")}

    only = management(data("theirs"))
    for response in (
        await node.http.post(TRANSACTIONS, json=only),
        await node.http.put(url, json=only),
        await patch(node.http, url, only),
    ):
        assert (response.status_code, response.json()) == (500, [duplicated("theirs")])
    response = await node.http.put(f"{url}/applications/theirs", json=data("theirs"))
    assert (response.status_code, response.json()) == (409, duplicated("theirs"))
    assert await fetch_all(node.http) == {
        "operators": {"p": pfd("p", "first")},
        "theirs": {"p": pfd("p", "first")},
        "mine": {"p": pfd("p", "u")},
    }


async def test_of_racing_afs_exactly_one_gets_an_application(serve):
    nodes = [await serve(), await serve()]
    responses = await asyncio.gather(
        *(
            nodes[n % 2].http.post(f"{NORTH}/af{n}/transactions", json=management(data("a")))
            for n in range(10)
        )
    )
    assert sorted(response.status_code for response in responses) == [201] + [500] * 9


async def test_racing_patches_lose_no_update(node):
    url = await create(node.http, data("a")) + "/applications/a"
    await asyncio.gather(*(patch(node.http, url, data("a", **{f"p{n}": "u"})) for n in range(12)))
    assert len((await node.http.get(url)).json()["pfds"]) == 13


async def test_an_af_sees_only_its_own_transactions(node):
    url = await create(node.http, data("a"), af="af12")
    assert (await node.http.get(TRANSACTIONS)).json() == []
    assert (await node.http.get(f"{NORTH}/af12%00/transactions")).status_code == 400
    foreign = url.replace("/af12/", "/af1/")
    for target, body in (
        (foreign, management(data("a"))),
        (f"{foreign}/applications/a", data("a")),
    ):
        assert (await patch(node.http, target, body)).status_code == 404
        for method in ("GET", "PUT", "DELETE"):
            assert (await node.http.request(method, target, json=body)).status_code == 404


async def test_a_token_reaches_only_the_scs_as_id_of_its_subject(serve, tmp_path):
    key = ec_key()
    (key_file := tmp_path / "nrf.pem").write_text(public_pem(key))
    node = await serve(oauth2={"public_key_file": str(key_file)})
    (api,) = (api for api in node.app.apis if api.root == NORTH)

    async def call(subject, method, url, body=None):
        signed = token(key, sub=subject, aud="NEF", scope="3gpp-pfd-management")
        media = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"authorization": f"Bearer {signed}", "content-type": media}
        return await node.http.request(method, url, json=body, headers=headers)

    for route in api.routes:
        created = await call("af1", "POST", TRANSACTIONS, management(data("a")))
        transaction = created.headers["location"].rpartition("/")[2]
        url = NORTH + route.path.format(scsAsId="af1", transactionId=transaction, appId="a")
        body = data("a", q="2") if "{appId}" in route.path else management(data("b"))
        body = None if route.method in ("GET", "DELETE") else body
        refused = await call("af2", route.method, url, body)
        assert refused.status_code == 403, route.operation
        assert "another SCS/AS" in refused.json()["detail"]
        assert (await call("af1", "GET", TRANSACTIONS)).json() == [created.json()]
        assert (await call("af1", route.method, url, body)).is_success, route.operation
        for left in (await call("af1", "GET", TRANSACTIONS)).json():
            await call("af1", "DELETE", left["self"])


async def test_the_list_is_narrowed_to_the_named_applications(node):
    await create(node.http, data("a"), data("b"))
    await create(node.http, data("c"))
    found = (await node.http.get(f"{TRANSACTIONS}?external-app-ids=b,x")).json()
    assert [list(item["pfdDatas"]) for item in found] == [["b"]]
    misspelt = await node.http.get(f"{TRANSACTIONS}?external-app-id=zz")
    assert (misspelt.status_code, misspelt.json()["cause"]) == (400, "INVALID_QUERY_PARAM")


@pytest.mark.parametrize(
    ("pfds", "pointer"),
    [
        ({}, ""),
        ({"p": {"pfdId": "p"}}, "/p"),
        ({"p": pfd("q", "u")}, "/p/pfdId"),
        ({"p": {"urls": ["u"]}}, "/p/pfdId"),
        ({"p": {"pfdId": "p", "urls": []}}, "/p/urls"),
        ({"p": {**pfd("p", "u"), "dnProtocol": "TLS_SNI"}}, "/p/dnProtocol"),
        ({"a/b": {"pfdId": "a/b", "flowDescriptions": ["x"]}}, "/a~1b/flowDescriptions/0"),
        ({f"p{n}": pfd(f"p{n}", "u") for n in range(1025)}, ""),
    ],
)
async def test_a_bad_pfd_is_pointed_at_and_nothing_is_stored(node, pfds, pointer):
    body = management(data("good"), {"externalAppId": "bad", "pfds": pfds})
    response = await node.http.post(TRANSACTIONS, json=body)
    assert response.status_code == 400
    assert response.json()["invalidParams"][0]["param"] == f"/pfdDatas/bad/pfds{pointer}"
    assert await fetch_all(node.http) == {}


@pytest.mark.parametrize(
    ("offered", "agreed"), [("7F", "63"), ("61", "61"), ("1c", "0"), ("", "0")]
)
async def test_features_are_negotiated(node, contract, offered, agreed):
    url = await create(node.http, data("a"), supportedFeatures=offered)
    for kept in (
        await node.http.get(url),
        await node.http.put(url, json=management(data("b"))),
        await patch(node.http, url, management(data("c"))),
    ):
        assert kept.json()["supportedFeatures"] == agreed
    (listed,) = (await node.http.get(f"{TRANSACTIONS}?supp-feat=c")).json()
    assert listed["supportedFeatures"] == "0"
    assert (await node.http.get(f"{TRANSACTIONS}?supp-feat=1&supp-feat=2")).status_code == 400
    again = await node.http.put(url, json=management(data("a"), supportedFeatures="40"))
    assert again.json()["supportedFeatures"] == "40"


@pytest.mark.parametrize("media", ["application/json", "application/json-patch+json"])
async def test_a_merge_patch_may_be_mislabelled(node, media):
    url = await create(node.http, data("a"))
    for target, body in (
        (url, management(data("a", q="1"))),
        (f"{url}/applications/a", data("a", r="1")),
    ):
        await node.http.patch(target, json=body, headers={"content-type": media})
    assert set((await fetch_all(node.http))["a"]) == {"p", "q", "r"}


async def test_empty_lists_beside_a_rule_are_left_out(node):
    def padded(url):
        content = {**pfd("p", url), "flowDescriptions": [], "domainNames": []}
        return {"externalAppId": "a", "pfds": {"p": content}}

    url = await create(node.http, padded("0"))
    for number, (method, target, wrap) in enumerate(
        (method, *each)
        for method in ("PUT", "PATCH")
        for each in ((url, management), (f"{url}/applications/a", dict))
    ):
        await node.http.request(method, target, json=wrap(padded(f"u{number}")))
        assert await fetch_all(node.http) == {"a": {"p": pfd("p", f"u{number}")}}
    swapped = {"pfds": {"p": {"urls": [], "domainNames": ["d"]}}}
    await patch(node.http, f"{url}/applications/a", swapped)
    assert await fetch_all(node.http) == {"a": {"p": {"pfdId": "p", "domainNames": ["d"]}}}


async def test_an_empty_source_nf_type_counts_as_absent(node):
    sent = {"externalAppId": "a", "pfds": {"p": {**pfd("p", "u"), "sourceNfType": ""}}}
    created = await node.http.post(TRANSACTIONS, json=management(sent))
    assert created.json()["pfdDatas"]["a"]["pfds"] == {"p": pfd("p", "u")}


async def test_patterns_are_stored_as_they_are(node):
    await create(node.http, data("a", p="(a+)+[$"))
    assert await fetch_all(node.http) == {"a": {"p": pfd("p", "(a+)+[$")}}


async def test_applications_beyond_the_limit_are_reported(serve):
    node = await serve(pfd={"max_applications": 1})
    url = await create(node.http, data("a"))
    response = await node.http.post(TRANSACTIONS, json=management(data("b")))
    assert response.json() == [{"externalAppIds": ["b"], "failureCode": "RESOURCE_LIMITATION"}]
    assert (await node.http.put(url, json=management(data("b")))).status_code == 200


async def test_what_the_operator_deletes_leaves_its_transaction(node, store):
    url = await create(node.http, data("a"), data("b"))
    await OperatorCatalogue(PfdStore(store), 0).delete(["a"], dry_run=False, audit=audit(store))
    assert list((await node.http.get(url)).json()["pfdDatas"]) == ["b"]
    await OperatorCatalogue(PfdStore(store), 0).delete(["b"], dry_run=False, audit=audit(store))
    assert (await node.http.get(url)).status_code == 404


async def test_the_api_can_be_turned_off(serve):
    node = await serve(pfd={"northbound": False})
    assert (await node.http.get(TRANSACTIONS)).status_code == 404
