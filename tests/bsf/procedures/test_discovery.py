import pytest

from tests.support.bindings import BINDINGS, SUPI, discover, found, problem, register
from tests.support.node import metric

pytestmark = pytest.mark.any_topology


async def test_every_filter_applies(node):
    members = {
        "supi": SUPI,
        "gpsi": "msisdn-15550001",
        "dnn": "internet",
        "snssai": {"sst": 1, "sd": "0000ab"},
        "ipDomain": "east",
    }
    await register(node.http, **members)
    assert await found(node.http, ipv4Addr="10.45.0.2", **members) == "pcf.example.org"
    for name, other in [
        ("supi", "imsi-001010000000002"),
        ("gpsi", "msisdn-15550002"),
        ("dnn", "ims"),
        ("snssai", {"sst": 2, "sd": "0000ab"}),
        ("snssai", {"sst": 1}),
        ("ipDomain", "west"),
    ]:
        assert await found(node.http, ipv4Addr="10.45.0.2", **{**members, name: other}) == 204


async def test_overlapping_addresses_are_told_apart_by_domain_or_slice(node):
    await register(node.http, ipDomain="east", pcfFqdn="east.example.org")
    await register(node.http, ipDomain="west", pcfFqdn="west.example.org", snssai={"sst": 2})
    ambiguous = await discover(node.http, ipv4Addr="10.45.0.2")
    assert problem(ambiguous)[:2] == (400, "MULTIPLE_BINDING_INFO_FOUND")
    assert await found(node.http, ipv4Addr="10.45.0.2", ipDomain="east") == "east.example.org"
    assert await found(node.http, ipv4Addr="10.45.0.2", snssai={"sst": 2}) == "west.example.org"


@pytest.mark.every_topology
async def test_the_longest_ipv6_prefix_that_passes_the_filters_wins(node):
    for prefix, dnn in [
        ("2001:db8::/48", "a"),
        ("2001:db8:0:1::/64", "b"),
        ("2001:db8:0:1::7/128", "c"),
    ]:
        await register(node.http, ipv4Addr=None, ipv6Prefix=prefix, dnn=dnn)
    for asked, outcome in [
        ("2001:db8:0:1::7/128", "c"),
        ("2001:db8:0:1::8/128", "b"),
        ("2001:db8:0:1::/64", "b"),
        ("2001:db8:0:2::1/128", "a"),
        ("2001:db8::/56", "a"),
        ("2001:db8::/32", 204),
        ("2001:db9::1/128", 204),
    ]:
        assert await found(node.http, "dnn", ipv6Prefix=asked) == outcome, asked
    assert await found(node.http, "dnn", ipv6Prefix="2001:db8:0:1::7/128", dnn="a") == "a"


async def test_a_new_prefix_length_is_known_at_once_to_other_workers(serve):
    writer, reader = await serve(), await serve()
    for length in (48, 56, 64):
        await register(writer.http, ipv4Addr=None, ipv6Prefix=f"2001:db8::/{length}")
        prefix = await found(reader.http, "ipv6Prefix", ipv6Prefix="2001:db8::1/128")
        assert prefix == f"2001:db8::/{length}"


async def test_equal_values_match_however_they_are_spelt(serve):
    node = await serve(checked=False)
    await register(node.http, ipv4Addr=None, ipv6Prefix="2001:0DB8:0:0:0:0:0:00A1/64")
    for spelling in ("2001:db8::1/128", "2001:DB8:0::0.0.0.1/128", "2001:db8::1"):
        assert await found(node.http, "ipv6Prefix", ipv6Prefix=spelling) == (
            "2001:0DB8:0:0:0:0:0:00A1/64"
        )
    members = {"macAddr48": "00-00-5E-00-53-Af", "dnn": "LAN", "snssai": {"sst": 1, "sd": "AbCdEf"}}
    await register(node.http, ipv4Addr=None, **members)
    other = {"macAddr48": "00-00-5e-00-53-aF", "dnn": "Lan", "snssai": {"sd": "aBcDeF", "sst": 1}}
    assert await found(node.http, "dnn", **other) == "LAN"


async def test_additional_addresses_find_the_binding(node):
    await register(node.http, ipv6Prefix="2001:db8:1::/64", addIpv6Prefixes=["2001:db8:2::/56"])
    macs = {"macAddr48": "00-00-5e-00-53-01", "addMacAddrs": ["00-00-5e-00-53-02"]}
    await register(node.http, ipv4Addr=None, dnn="lan", **macs)
    assert await found(node.http, "dnn", ipv6Prefix="2001:db8:2:ff::1/128") == "internet"
    assert await found(node.http, "dnn", macAddr48="00-00-5e-00-53-02") == "lan"
    assert await found(node.http, "dnn", macAddr48="00-00-5e-00-53-03") == 204


async def test_framed_routes_find_the_binding_but_yield_to_a_ues_own_address(node):
    routes = ["192.168.0.9/16", "192.168.1.1/32"]
    await register(node.http, dnn="wide", ipv4FrameRouteList=routes)
    narrow = {"ipv4FrameRouteList": ["192.168.2.0/24"], "ipv6FrameRouteList": ["2001:db8:f::/48"]}
    await register(node.http, dnn="narrow", ipv4Addr="10.45.0.3", **narrow)
    await register(node.http, dnn="own", ipv4Addr="192.168.1.1")
    assert await found(node.http, "dnn", ipv4Addr="192.168.9.9") == "wide"
    assert await found(node.http, "dnn", ipv4Addr="192.168.2.9") == "narrow"
    assert await found(node.http, "dnn", ipv4Addr="192.168.1.1") == "own"
    assert await found(node.http, "dnn", ipv4Addr="192.169.0.1") == 204
    assert await found(node.http, "dnn", ipv6Prefix="2001:db8:f::1/128") == "narrow"


async def test_supp_feat_leaves_out_what_the_consumer_cannot_use(node):
    await register(node.http, addIpv6Prefixes=["2001:db8::/64"], pcfSmFqdn="sm.example.org")
    for offered, members in [("0", set()), ("1", {"addIpv6Prefixes"}), ("c", {"pcfSmFqdn"})]:
        body = (await discover(node.http, ipv4Addr="10.45.0.2", supp_feat=offered)).json()
        assert body.keys() & {"addIpv6Prefixes", "pcfSmFqdn"} == members
        assert body["suppFeat"] == offered.replace("c", "4")


async def test_a_bad_query_names_its_parameter(node):
    invalid, wrong = "INVALID_QUERY_PARAM", "MANDATORY_QUERY_PARAM_INCORRECT"
    missing = "MANDATORY_QUERY_PARAM_MISSING"
    optional, address = "OPTIONAL_QUERY_PARAM_INCORRECT", "ipv4Addr=10.45.0.2"
    for query, cause, name in [
        ("", missing, "ipv4Addr"),
        ("dnn=internet", missing, "ipv4Addr"),
        (f"{address}&ipv4Addr=10.45.0.3", invalid, "ipv4Addr"),
        (f"{address}&macAddr48=00-00-5e-00-53-01", invalid, "macAddr48"),
        ("ipv4Addr=10.45.0", wrong, "ipv4Addr"),
        ("ipv4Addr=10.45.0.02", wrong, "ipv4Addr"),
        ("ipv4Addr=10.45.0.2%00", wrong, "ipv4Addr"),
        ("ipv4Addr=", wrong, "ipv4Addr"),
        ("ipv6Prefix=2001:db8::/200", wrong, "ipv6Prefix"),
        ("macAddr48=zz", wrong, "macAddr48"),
        (f"{address}&snssai=1", optional, "snssai"),
        (f"{address}&snssai=%7B", optional, "snssai"),
        (f"{address}&supi=", optional, "supi"),
        (f"{address}&supp-feat=g", optional, "supp-feat"),
    ]:
        response = await node.http.get(f"{BINDINGS}?{query}")
        assert problem(response) == (400, cause, f"query {name}"), query
    assert problem(await node.http.get(f"{BINDINGS}?{address}&dnn=%ff"))[:2] == (400, invalid)


async def test_outcomes_are_counted_by_kind_of_address(node):
    def counts():
        return [
            metric("nf_bsf_discoveries_total", address=address, outcome=outcome)
            for address, outcome in [("ipv4", "hit"), ("ipv4", "ambiguous"), ("mac", "miss")]
        ]

    await register(node.http, dnn="a")
    await register(node.http, dnn="b")
    before = counts()
    await discover(node.http, ipv4Addr="10.45.0.2", dnn="a")
    await discover(node.http, ipv4Addr="10.45.0.2")
    await discover(node.http, macAddr48="00-00-5e-00-53-01")
    assert counts() == [count + 1 for count in before]
    page = (await node.ops.get("/metrics")).text
    assert SUPI not in page
    assert "10.45.0.2" not in page
