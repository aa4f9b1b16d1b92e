"""What real peers send, and how the three dialects differ."""

from email.utils import formatdate

import pytest

from tests.support.bindings import (
    BINDINGS,
    MBS_BINDINGS,
    PCF_A,
    SUBSCRIPTIONS,
    SUPI,
    UE_BINDINGS,
    binding,
    create,
    discover,
    found,
    patch,
    problem,
    register,
)

pytestmark = pytest.mark.any_topology

TMGI = {"mbsServiceId": "000001", "plmnId": {"mcc": "001", "mnc": "01"}}
# For each collection: a binding but for its PCF, and the members for the PCF's name and end points.
KINDS = {
    BINDINGS: (binding(pcfFqdn=None, suppFeat="2"), "pcfFqdn", "pcfIpEndPoints"),
    UE_BINDINGS: ({"supi": SUPI}, "pcfForUeFqdn", "pcfForUeIpEndPoints"),
    MBS_BINDINGS: ({"mbsSessionId": {"tmgi": TMGI}}, "pcfFqdn", "pcfIpEndPoints"),
}


async def test_open5gs_pcf_and_af(node):
    body = binding(
        pcfFqdn=None,
        ipv6Prefix="2001:db8:cafe::2/128",
        suppFeat="2",
        ipv4FrameRouteList=["192.168.7.0/24"],
        pcfIpEndPoints=[{"ipv4Address": "127.0.0.13", "ipv6Address": "::1", "port": 7777}],
    )
    headers = {
        "3gpp-sbi-sender-timestamp": formatdate(usegmt=True).replace(" GMT", ".123 GMT"),
        "3gpp-sbi-max-rsp-time": "10000",
        "accept": "application/json,application/problem+json",
    }
    created = await node.http.post(BINDINGS, json=body, headers=headers)
    assert (created.status_code, created.json()) == (201, body)
    both = f"{BINDINGS}?ipv4Addr=10.45.0.2&ipv6Prefix=2001%3Adb8%3Acafe%3A%3A2%2F128"
    assert (await node.http.get(both, headers=headers)).json() == body
    only_problems = {"accept": "application/problem+json"}
    deleted = await node.http.delete(created.headers["location"], headers=only_problems)
    assert deleted.status_code == 204


async def test_both_addresses_of_a_dual_stack_ue_pick_one_binding(node):
    await register(node.http, dnn="a", ipv6Prefix="2001:db8:a::/64")
    await register(node.http, dnn="b", ipv6Prefix="2001:db8:b::/64")
    await register(node.http, dnn="c", ipv4Addr="10.45.0.3")
    for ipv4, ipv6, outcome in [
        ("10.45.0.2", "2001:db8:b::1/128", "b"),
        ("10.45.0.2", "2001:db8:f::1/128", 204),
        ("10.45.0.3", "2001:db8:f::1/128", "c"),
    ]:
        assert await found(node.http, "dnn", ipv4Addr=ipv4, ipv6Prefix=ipv6) == outcome


async def test_free5gc_pcf_smf_and_nef(serve):
    http = (await serve(checked=False)).http1
    slice_ = {"sst": 1, "sd": "010203"}
    members = {"pcfFqdn": "http://192.0.2.7:8000", "pcfId": PCF_A, "snssai": slice_}
    path = await register(http, gpsi="msisdn-15550001", **members)
    patched = await patch(http, path, {"ipv4Addr": "10.60.0.1"}, "application/json-patch+json")
    assert patched.status_code == 200

    http.headers["content-type"] = "application/json"
    session = {"dnn": "internet", "snssai": slice_}
    assert await found(http, "pcfId", supi=SUPI, **session) == PCF_A
    assert await found(http, "pcfId", gpsi="msisdn-15550001", **session) == PCF_A
    assert await found(http, "pcfId", supi="imsi-001010000000002", **session) == 204
    assert await found(http, "supi", ipv4Addr="10.60.0.1") == SUPI


async def test_strict_refuses_what_only_interop_takes(serve):
    http = (await serve(bsf={"dialect": "strict"})).http
    for members, pointer in [
        ({"pcfFqdn": "http://192.0.2.7:8000"}, "/pcfFqdn"),
        ({"ipv6Prefix": "2001:DB8::/64"}, "/ipv6Prefix"),
        ({"ipv6Prefix": "2001:0db8::/64"}, "/ipv6Prefix"),
        ({"macAddr48": "00-00-5e-00-53-01"}, "/macAddr48"),
        ({"pcfDiamHost": "pcf.example.org"}, "/pcfDiamRealm"),
    ]:
        assert problem(await http.post(BINDINGS, json=binding(**members)))[::2] == (400, pointer)
    for query in [
        {"ipv4Addr": "10.45.0.2", "ipv6Prefix": "2001:db8::1/128"},
        {"ipv4Addr": "10.45.0.2", "ip_domain": "misspelt"},
    ]:
        assert problem(await discover(http, **query))[:2] == (400, "INVALID_QUERY_PARAM")
    by_identity = await discover(http, supi=SUPI, dnn="internet", snssai={"sst": 1})
    assert problem(by_identity)[:2] == (400, "MANDATORY_QUERY_PARAM_MISSING")

    unable = await register(http)
    assert problem(await patch(http, unable, {}))[:2] == (403, "MODIFICATION_NOT_ALLOWED")
    able = await register(http, suppFeat="2", pcfId=PCF_A)
    assert problem(await patch(http, able, {}, "application/json-patch+json"))[0] == 415
    assert problem(await patch(http, able, {"pcfId": None}))[::2] == (400, "/pcfId")
    assert (await patch(http, able, {"ipv4Addr": "10.45.0.9"})).status_code == 200


async def test_early_release_15(serve):
    http = (await serve(bsf={"dialect": "early-r15"}, checked=False)).http
    absent = await discover(http, ipv4Addr="10.45.0.2")
    assert problem(absent)[:2] == (404, "BINDING_INFORMATION_NOT_FOUND")
    await register(http, dnn=None, snssai=None, pcfFqdn=None, pcfSvcId=PCF_A)
    assert await found(http, "pcfSvcId", ipv4Addr="10.45.0.2") == PCF_A
    assert await found(http, ipv4Addr="10.45.0.2", dnn="internet") == 404
    await register(http, ipv4Addr="10.45.0.3")
    assert (
        await found(http, "ipv4Addr", supi=SUPI, dnn="internet", snssai={"sst": 1}) == "10.45.0.3"
    )
    assert await found(http, supi=SUPI, dnn="internet") == 400


async def test_interop_discovers_by_identity_with_any_filters(node):
    gpsi = "msisdn-15550001"
    await register(node.http, gpsi=gpsi)
    for query in ({"supi": SUPI}, {"gpsi": gpsi}, {"supi": SUPI, "snssai": {"sst": 1}}):
        assert await found(node.http, "dnn", **query) == "internet"
    await register(node.http, ipv4Addr="10.45.0.3", dnn="ims")
    assert await found(node.http, supi=SUPI) == 400
    assert await found(node.http, "ipv4Addr", supi=SUPI, dnn="ims") == "10.45.0.3"
    assert await found(node.http, gpsi=gpsi, dnn="ims") == 204


async def test_only_interop_reads_a_binding_at_its_location(node, serve):
    others = [(await serve(bsf={"dialect": name})).http for name in ("strict", "early-r15")]
    for collection, (body, name, _) in KINDS.items():
        path = await create(node.http, collection, body | {name: "pcf.example.org"})
        assert (await node.http.get(path)).json() == body | {name: "pcf.example.org"}
        assert [(await http.get(path)).status_code for http in others] == [405, 405]
        await node.http.delete(path)
        for gone in (path, f"{collection}/x"):
            assert problem(await node.http.get(gone))[:2] == (404, "BINDING_INFORMATION_NOT_FOUND")


@pytest.mark.parametrize("dialect", ["interop", "early-r15"])
async def test_empty_lists_and_mislabelled_patches_are_taken(serve, receiver, dialect):
    http = (await serve(bsf={"dialect": dialect})).http
    addressed = [{"ipv4Address": "192.0.2.1"}]
    for collection, (body, name, points) in KINDS.items():
        meant = body | {name: "pcf.example.org", "vendorList": []}
        created = await http.post(collection, json=meant | {points: []})
        assert (created.status_code, created.json()) == (201, meant)
        path = created.headers["location"]
        await patch(http, path, {points: addressed}, "application/json-patch+json")
        patched = await patch(http, path, {name: "new.example.org", points: []}, "application/json")
        assert patched.json() == meant | {name: "new.example.org"}
        assert problem(await patch(http, path, {points: []}))[::2] == (400, f"/{points}")
    await register(http, addMacAddrs=[], addIpv6Prefixes=[], ipv4FrameRouteList=[])
    asked = {"notifUri": receiver.url, "notifCorreId": "c", "supi": SUPI, "addSnssaiDnnPairs": []}
    await create(http, SUBSCRIPTIONS, asked | {"events": ["PCF_UE_BINDING_REGISTRATION"]})
    refused = await http.post(SUBSCRIPTIONS, json=asked | {"events": []})
    assert problem(refused)[::2] == (400, "/events")


async def test_strict_refuses_end_points_that_name_no_pcf(serve):
    http = (await serve(bsf={"dialect": "strict"})).http
    for collection, (body, name, points) in KINDS.items():
        for nothing in ([], [{}], [{"port": 80}, {"transport": "TCP"}]):
            refused = await http.post(collection, json=body | {points: nothing})
            assert problem(refused)[::2] == (400, f"/{points}")
        path = await create(http, collection, body | {points: [{"ipv6Address": "2001:db8::1"}]})
        assert problem(await patch(http, path, {points: [{}]}))[::2] == (400, f"/{points}")
        named = await patch(http, path, {name: "pcf.example.org", points: [{"port": 80}]})
        assert named.status_code == 200
    refused = await http.post(
        BINDINGS, json=binding(pcfFqdn=None, suppFeat="14", pcfSmIpEndPoints=[{}])
    )
    assert problem(refused)[::2] == (400, "/pcfSmIpEndPoints")


@pytest.mark.parametrize("dialect", ["interop", "strict"])
async def test_every_route_says_which_nf_types_may_call_it(serve, dialect):
    (api,) = [
        api for api in (await serve(bsf={"dialect": dialect})).app.apis if api.service == "bsf"
    ]
    consumers = {route.operation: route.consumers for route in api.routes}
    assert all(consumers.values())
    assert (
        consumers["deregister"] == consumers["update_ue"] == consumers["register_mbs"] == ("PCF",)
    )
    assert ("SMF" in consumers["discover"]) == (dialect == "interop")


async def test_early_release_15_keeps_its_cause_for_a_query_without_an_address(serve):
    node = await serve(bsf={"dialect": "early-r15"}, jobs=False)
    assert problem(await discover(node.http, dnn="internet"))[:2] == (400, "INVALID_QUERY_PARAM")
