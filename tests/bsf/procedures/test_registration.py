import asyncio
import re

import pytest

from nf.bsf.rules import terms
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.store.bindings import BindingStore
from tests.support.bindings import (
    BINDINGS,
    PCF_A,
    SUPI,
    binding,
    buckets,
    discover,
    found,
    problem,
    register,
)
from tests.support.node import eventually, metric

pytestmark = pytest.mark.any_topology


@pytest.mark.every_topology
@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_a_binding_is_found_until_it_is_deregistered(node, redis, protocol):
    http = node.client(protocol)
    body = binding(gpsi="msisdn-15550001", pcfId=PCF_A, ipv6Prefix="2001:db8::/64")
    created = await http.post(BINDINGS, json=body)
    assert (created.status_code, created.json()) == (201, body)
    location = created.headers["location"]
    assert re.fullmatch(rf"{node.url}{BINDINGS}/[a-z0-9]+", location)
    assert (await discover(http, ipv4Addr="10.45.0.2")).json() == body

    assert (await http.delete(location)).status_code == 204
    assert await found(http, ipv4Addr="10.45.0.2") == 204
    assert problem(await http.delete(location))[:2] == (404, "BINDING_INFORMATION_NOT_FOUND")
    await eventually(lambda: not buckets(redis))


async def test_members_unknown_to_us_come_back(node):
    body = binding(
        vendorSpecific={"a": [1, None, "é"], "big": 2**70},
        snssai={"sst": 1, "extra": True},
        pcfSetId="set1.pcfset.5gc.mnc001.mcc001",
        bindLevel="NF_SET",
    )
    await node.http.post(BINDINGS, json=body)
    assert (await discover(node.http, ipv4Addr="10.45.0.2")).json() == body


async def test_location_uses_the_configured_root_or_else_the_authority(serve):
    rooted = await serve(server={"api_root": "https://bsf.example.org:8443/"})
    plain = await serve()
    for node, host, root in [
        (rooted, "other:1", "https://bsf.example.org:8443"),
        (plain, "bsf.core:7777", "http://bsf.core:7777"),
        (plain, "evil/path?x", plain.url),
    ]:
        response = await node.http1.post(BINDINGS, json=binding(), headers={"host": host})
        assert response.headers["location"].startswith(f"{root}{BINDINGS}/")


@pytest.mark.parametrize(("offered", "agreed"), [("2", "2"), ("FFFF", "f7"), ("8", "0"), ("", "0")])
async def test_only_features_that_work_are_agreed(node, offered, agreed):
    response = await node.http.post(BINDINGS, json=binding(suppFeat=offered))
    assert response.json()["suppFeat"] == agreed


async def test_a_bad_member_is_named(node, redis):
    missing, wrong, optional = (
        "MANDATORY_IE_MISSING",
        "MANDATORY_IE_INCORRECT",
        "OPTIONAL_IE_INCORRECT",
    )
    for members, cause, pointer in [
        ({"dnn": None}, missing, "/dnn"),
        ({"snssai": None}, missing, "/snssai"),
        ({"snssai": {}}, missing, "/snssai/sst"),
        ({"ipv4Addr": None}, missing, "/ipv4Addr"),
        ({"pcfFqdn": None}, missing, "/pcfFqdn"),
        ({"pcfFqdn": None, "pcfDiamHost": "pcf.example.org"}, missing, "/pcfDiamRealm"),
        ({"dnn": 5}, wrong, "/dnn"),
        ({"snssai": {"sst": 256}}, wrong, "/snssai/sst"),
        ({"snssai": {"sst": 1, "sd": "12345"}}, wrong, "/snssai/sd"),
        ({"ipv4Addr": "10.45.0.256"}, wrong, "/ipv4Addr"),
        ({"ipv4Addr": "10.45.0.2\n"}, wrong, "/ipv4Addr"),
        ({"ipv6Prefix": "2001:db8::/129"}, wrong, "/ipv6Prefix"),
        ({"ipv6Prefix": "2001:db8::1"}, wrong, "/ipv6Prefix"),
        ({"macAddr48": "00:00:5e:00:53:01"}, wrong, "/macAddr48"),
        ({"addIpv6Prefixes": ["2001:db8::/64", "x\0/1"]}, optional, "/addIpv6Prefixes/1"),
        ({"supi": []}, optional, "/supi"),
        ({"pcfFqdn": None, "pcfIpEndPoints": []}, missing, "/pcfFqdn"),
        ({"addMacAddrs": ["00-00-5e-00-53-01"] * 65}, optional, "/addMacAddrs"),
        ({"pcfIpEndPoints": [{"port": 65536}]}, optional, "/pcfIpEndPoints/0/port"),
        ({"pcfIpEndPoints": [{"ipv6Address": "x"}]}, optional, "/pcfIpEndPoints/0/ipv6Address"),
        ({"ipv4FrameRouteList": ["10.0.0.0"]}, optional, "/ipv4FrameRouteList/0"),
        ({"pcfId": "pcf-1"}, optional, "/pcfId"),
        ({"recoveryTime": "2026-01-01 00:00"}, optional, "/recoveryTime"),
        ({"recoveryTime": "2026-02-30T00:00:00Z"}, optional, "/recoveryTime"),
        ({"suppFeat": "xyz"}, optional, "/suppFeat"),
        ({"paraCom": {}}, optional, "/paraCom"),
    ]:
        response = await node.http.post(BINDINGS, json=binding(**members))
        assert problem(response) == (400, cause, pointer), members
    response = await node.http.post(BINDINGS, json={**binding(), "gpsi": None})
    assert problem(response) == (400, optional, "/gpsi")
    assert not buckets(redis)


async def test_an_oversized_binding_is_refused(node):
    for size in (33_000, 70_000):
        response = await node.http.post(BINDINGS, json=binding(padding="x" * size))
        assert problem(response)[0] == 413


async def test_a_users_text_never_reaches_a_key(node, redis):
    text = "{a}:*\\ é"
    await register(node.http, supi=text, gpsi=text, dnn=text, ipDomain=text)
    assert await found(node.http, "supi", supi=text, dnn=text, snssai={"sst": 1}) == text
    assert all(re.fullmatch(rb"nf:b:pdu:[0-9a-f]{16}", key) for key in buckets(redis))


async def test_two_sessions_on_one_dnn_and_slice_are_released_apart(node):
    first, second = [await register(node.http, ipv4Addr=f"10.45.0.{n}") for n in (2, 3)]
    assert (await node.http.delete(first)).status_code == 204
    assert await found(node.http, ipv4Addr="10.45.0.3") == "pcf.example.org"
    assert (await node.http.delete(second)).status_code == 204


@pytest.mark.parametrize(
    ("policy", "changes", "outcome"),
    [
        ("same-ue", {}, "new.example.org"),
        ("same-ue", {"dnn": "INTERNET", "snssai": {"sst": 1, "sd": "FFFFFF"}}, "new.example.org"),
        ("same-ue", {"supi": "imsi-001010000000002"}, 400),
        ("always", {"supi": "imsi-001010000000002"}, "new.example.org"),
        ("always", {"dnn": "ims"}, 400),
        ("always", {"ipDomain": "other"}, 400),
        ("always", {"snssai": {"sst": 2}}, 400),
        ("never", {}, 400),
    ],
)
async def test_the_replace_policy_decides_between_equal_addresses(serve, policy, changes, outcome):
    node = await serve(bsf={"replace": policy})
    old = await register(node.http)
    await register(node.http, pcfFqdn="new.example.org", **changes)
    assert await found(node.http, ipv4Addr="10.45.0.2") == outcome
    assert (await node.http.delete(old)).status_code == (204 if outcome == 400 else 404)


async def test_without_a_supi_only_a_retry_replaces(node):
    await register(node.http, supi=None)
    await register(node.http, supi=None)
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    await register(node.http, supi=None, pcfFqdn="other.example.org")
    assert await found(node.http, ipv4Addr="10.45.0.2") == 400


async def test_a_shared_second_address_replaces_too(node):
    old = await register(node.http, ipv4Addr=None, ipv6Prefix="2001:db8::/64")
    await register(node.http, ipv4Addr="10.45.0.9", ipv6Prefix="2001:db8:0::/64")
    assert await found(node.http, "ipv4Addr", ipv6Prefix="2001:db8::1/128") == "10.45.0.9"
    assert (await node.http.delete(old)).status_code == 404


@pytest.mark.parametrize("policy", ["same-ue", "always", "never"])
@pytest.mark.parametrize("dialect", ["interop", "strict", "early-r15"])
async def test_a_session_keeps_a_binding_for_each_prefix(serve, dialect, policy):
    http = (await serve(bsf={"dialect": dialect, "replace": policy})).http
    first, second = [await register(http, ipv6Prefix=f"2001:db8:{x}::/64") for x in "ab"]
    for x in "ab":
        prefix = await found(http, "ipv6Prefix", ipv6Prefix=f"2001:db8:{x}::1/128")
        assert prefix == f"2001:db8:{x}::/64"
    assert await found(http, "ipv6Prefix", ipv4Addr="10.45.0.2") == "2001:db8:b::/64"
    assert (await http.delete(second)).status_code == 204
    assert await found(http, "ipv6Prefix", ipv4Addr="10.45.0.2") == "2001:db8:a::/64"
    assert (await http.delete(first)).status_code == 204


async def test_a_ues_own_binding_goes_only_if_nothing_that_finds_it_is_lost(node):
    routes = {"ipv4FrameRouteList": ["192.168.0.0/24"]}
    routed = await register(node.http, **routes)
    await register(node.http, ipv6Prefix="2001:db8::/64")
    assert await found(node.http, "ipv4Addr", ipv4Addr="192.168.0.7") == "10.45.0.2"
    await register(node.http, addIpv6Prefixes=["2001:db8::/64"], pcfFqdn="b.example.org", **routes)
    assert await found(node.http, ipv4Addr="10.45.0.2") == "b.example.org"
    assert (await node.http.delete(routed)).status_code == 404


async def test_racing_replacements_leave_exactly_one_binding(serve):
    nodes = [await serve(), await serve()]
    paths = await asyncio.gather(*(register(nodes[n % 2].http, attempt=n) for n in range(40)))
    statuses = [(await nodes[0].http.delete(path)).status_code for path in paths]
    assert statuses.count(204) == 1


async def test_the_bindings_that_share_an_address_are_bounded(node, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.conflicts.MAX_SHARING", 3)
    for n in range(3):
        await register(node.http, ipDomain=f"d{n}")
    response = await node.http.post(BINDINGS, json=binding(ipDomain="d3"))
    assert problem(response)[:2] == (403, "INSUFFICIENT_RESOURCES")
    await register(node.http, ipDomain="d0")

    routed = [
        binding(ipv4Addr=f"10.46.0.{n}", ipv4FrameRouteList=["10.9.0.0/16"]) for n in range(4)
    ]
    statuses = [(await node.http.post(BINDINGS, json=body)).status_code for body in routed]
    assert statuses == [201, 201, 201, 403]


async def test_a_ues_own_orphans_never_shut_it_out(serve, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.conflicts.MAX_SHARING", 4)
    http = (await serve(bsf={"replace": "always"})).http
    for n in range(1, 8):
        await register(http, ipv6Prefix=f"2001:db8:{n}::1/128")
    assert await found(http, "ipv6Prefix", ipv4Addr="10.45.0.2") == "2001:db8:7::1/128"


async def test_the_stored_bindings_are_counted(node):
    paths = [await register(node.http, ipv4Addr=f"10.45.0.{n % 4}") for n in range(6)]
    await node.http.delete(paths[-1])

    async def counted():
        await node.ops.get("/metrics")
        return metric("nf_bsf_bindings", kind="pdu") == 3

    await eventually(counted)


async def test_bindings_spread_over_the_nodes(node, redis):
    for n in range(60):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", supi=None)
    assert len(buckets(redis)) == 60
    assert all(len(server.call("KEYS", "nf:b:*")) >= 8 for server in redis.primaries)


async def test_a_record_is_not_stored_if_one_of_its_hints_is_refused(serve, store, monkeypatch):
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 60)
    http = (await serve(jobs=False)).http
    await http.delete(await register(http, supi="imsi-001010000000009"))
    await store.write("SET", BindingStore(store, SessionKind()).key(terms.supi(SUPI)), "no hash")
    assert (await http.post(BINDINGS, json=binding())).status_code == 503
    assert await found(http, ipv4Addr="10.45.0.2") == 204


async def test_racing_registrations_with_several_shared_prefixes_never_remove_each_other(serve):
    nodes = [await serve(bsf={"replace": "always"}, checked=False) for _ in range(2)]
    for n in range(30):
        prefixes = [f"2001:db8:{n}:{each}::/64" for each in range(6)]
        paths = await asyncio.gather(
            *(
                register(
                    node.http,
                    supi=f"{SUPI[:-1]}{at}",
                    ipv4Addr=f"10.45.{n}.{at}",
                    addIpv6Prefixes=prefixes,
                )
                for at, node in enumerate(nodes)
            )
        )
        assert 204 in [(await nodes[0].http.delete(path)).status_code for path in paths]


@pytest.mark.parametrize("disrupted", [True, False])
async def test_a_prefix_length_is_noted_again_after_the_store_has_lost_it(
    serve, redis, monkeypatch, disrupted
):
    monkeypatch.setattr("nf.store.patterns.notes._SECONDS", 60 if disrupted else 0.05)
    node = await serve(jobs=False)
    await register(node.http, ipv6Prefix="2001:db8::/64")
    redis.flush()
    if disrupted:
        node.app.store.note_disruption()
    await asyncio.sleep(0.1)
    await register(node.http, ipv6Prefix="2001:db8::/64")
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == "pcf.example.org"
