"""What real peers send, and how the three dialects differ."""

from email.utils import formatdate

import pytest

from tests.support.bindings import (
    BINDINGS,
    PCF_A,
    SUPI,
    binding,
    discover,
    found,
    patch,
    problem,
    register,
)

pytestmark = pytest.mark.any_topology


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
        {"supi": SUPI, "dnn": "internet", "snssai": {"sst": 1}},
        {"ipv4Addr": "10.45.0.2", "ip_domain": "misspelt"},
    ]:
        assert problem(await discover(http, **query))[:2] == (400, "INVALID_QUERY_PARAM")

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
