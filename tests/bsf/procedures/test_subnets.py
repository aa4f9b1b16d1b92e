"""`bsf.match_ipv6_subnet`: any address in its /64 finds a binding of a /128."""

import asyncio

import pytest

from nf.bsf.procedures.discovery import MAX_IN_SUBNET
from nf.bsf.rules import terms
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.bsf.store.keys import SWEPT
from tests.support.bindings import SUPI, buckets, discover, found, patch, problem, register
from tests.support.commands import invoke
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

ON = {"match_ipv6_subnet": True}
BOUND, SUBNET = "2001:db8:77:5::5/128", "2001:db8:77:5::/64"
PHONE, ELSEWHERE = "2001:db8:77:5:9c1e:42ff:7a10:3b6d/128", "2001:db8:77:6::5/128"
OTHER = "imsi-001010000000002"


@pytest.fixture
async def node(serve):
    return await serve(bsf=ON, jobs=False)


async def bind(node, prefix=BOUND, **members):
    return await register(node.http, **{"ipv4Addr": None, "ipv6Prefix": prefix, **members})


async def owner(node, address=PHONE, member="supi", **query):
    """What a discovery finds, having checked that the operator is told the same."""
    answer = await found(node.http, member, ipv6Prefix=address, **query)
    verdict = (
        await node.ops.get("/admin/v1/bsf/discovery", params={"address": address, **query})
    ).json()
    if hit := verdict["binding"]:
        assert hit["binding"][member] == answer
    else:
        assert {"miss": 204, "ambiguous": 400}[verdict["outcome"]] == answer
    return answer


async def test_any_address_in_the_subnet_finds_the_binding_until_it_goes(node, serve, redis):
    path = await bind(node, addIpv6Prefixes=["2001:db8:78::1/128"], suppFeat="3")
    for address in (BOUND, PHONE, SUBNET, "2001:db8:78::2/128"):
        assert await owner(node, address) == SUPI
    for address in (ELSEWHERE, "2001:db8:77:4::/63"):
        assert await owner(node, address) == 204
    assert await owner(await serve(jobs=False)) == 204
    await patch(node.http, path, {"ipv6Prefix": ELSEWHERE})
    assert (await owner(node), await owner(node, "2001:db8:77:6::9/128")) == (204, SUPI)
    await node.http.delete(path)
    await eventually(lambda: not buckets(redis))


async def test_filters_apply(node):
    await bind(node, dnn="ims")
    assert await owner(node, dnn="IMS", supi=SUPI) == SUPI
    for query in ({"dnn": "internet"}, {"supi": OTHER}, {"ipDomain": "east"}):
        assert await owner(node, **query) == 204


async def test_the_subnet_ranks_between_a_stored_64_and_a_shorter_prefix(node):
    await register(node.http, dnn="wide", ipv6FrameRouteList=["2001:db8:77::/48"])
    assert await owner(node, member="dnn") == "wide"
    await bind(node, dnn="subnet")
    assert await owner(node, member="dnn") == "subnet"
    assert await owner(node, member="dnn", dnn="wide") == "wide"
    await register(node.http, dnn="route", ipv4Addr="10.45.0.3", ipv6FrameRouteList=[SUBNET])
    assert await owner(node, member="dnn") == "route"
    await bind(node, PHONE, dnn="exact")
    assert await owner(node, member="dnn") == "exact"
    assert await owner(node, BOUND, "dnn") == "subnet"


async def test_a_framed_route_of_one_address_claims_no_subnet(node):
    await register(node.http, ipv6FrameRouteList=[BOUND])
    assert (await owner(node, BOUND), await owner(node)) == (SUPI, 204)


async def test_a_dual_stack_query_takes_the_phones_address(node):
    await bind(node, ipv4Addr="10.45.0.2")
    await bind(node, "2001:db8:77:5::6/128", ipv4Addr="10.45.0.3", supi=OTHER)
    for _ in range(2):
        assert await found(node.http, "supi", ipv4Addr="10.45.0.2", ipv6Prefix=PHONE) == SUPI
        assert await found(node.http, ipv4Addr="10.45.0.2", ipv6Prefix=ELSEWHERE) == 204
        assert await found(node.http, ipv4Addr="10.45.0.9", ipv6Prefix=PHONE) == 204
        # In the second round, another binding has the IPv4 address too.
        await bind(node, "2001:db8:99::1/128", ipv4Addr="10.45.0.2", dnn="other", supi=OTHER)


async def test_two_ues_with_different_addresses_in_a_subnet_are_ambiguous(serve):
    node = await serve(bsf=ON | {"replace": "always"}, jobs=False)
    await bind(node)
    await bind(node, "2001:db8:77:5::6/128", supi=OTHER)
    refused = await discover(node.http, ipv6Prefix=PHONE)
    assert problem(refused)[:2] == (400, "MULTIPLE_BINDING_INFO_FOUND")
    assert refused.json()["detail"].endswith("add supi")
    assert (await owner(node), await owner(node, supi=OTHER)) == (400, OTHER)
    assert await owner(node, BOUND) == SUPI


@pytest.mark.parametrize("replace", ["same-ue", "always"])
async def test_the_orphan_of_an_earlier_owner_yields_to_the_present_one(serve, replace):
    node = await serve(bsf=ON | {"replace": replace}, jobs=False)
    await bind(node, supi=OTHER)
    await bind(node)
    assert await owner(node) == SUPI


async def test_a_crowded_subnet_matches_only_exact_addresses(node):
    await asyncio.gather(
        *(bind(node, f"2001:db8:77:5::1:{n}/128", supi=OTHER) for n in range(MAX_IN_SUBNET - 1))
    )
    await bind(node)
    assert await owner(node, supi=SUPI) == SUPI
    await bind(node, "2001:db8:77:5::6/128", supi=OTHER)
    assert (await owner(node, supi=SUPI), await owner(node, BOUND)) == (204, SUPI)


async def test_a_fault_of_the_index_is_not_a_miss(node, store):
    await bind(node)
    index = node.app.services.bsf.sessions.bindings.key(terms.subnet(terms.ipv6_prefix(BOUND)))
    await store.write("SET", index, "no hash")
    assert await found(node.http, ipv6Prefix=PHONE) >= 500


async def test_what_a_replica_without_the_setting_writes_is_covered(
    serve, store, redis, monkeypatch
):
    monkeypatch.setattr("nf.bsf.procedures.sweep._POLL_SECONDS", 0.02)
    without = await serve(jobs=False)
    paths = [await bind(without)]
    node = await serve(bsf=ON)
    count = node.app.services.bsf.sessions.bindings.count

    async def covered(address):
        return (
            await found(node.http, ipv6Prefix=address) != 204 and not await count.without_subnets()
        )

    await eventually(lambda: covered(PHONE))
    await eventually(lambda: store.read("EXISTS", SWEPT))
    paths.append(await bind(without, ELSEWHERE, supi=OTHER))
    await eventually(lambda: covered("2001:db8:77:6::9/128"))
    for path in paths:
        await without.http.delete(path)
    await eventually(lambda: not buckets(redis))


async def test_a_sweep_adds_the_subnet_and_changes_nothing_else(node, serve, store):
    await bind(await serve(jobs=False))
    bsf = Bsf(BsfSettings(**ON), store)
    count = bsf.sessions.bindings.count
    await eventually(count.without_subnets)
    (before,) = await bsf.sessions.bindings.find(terms.supi(SUPI))
    await bsf.sweep().run()
    (after,) = await bsf.sessions.bindings.find(terms.supi(SUPI))
    assert (after.id, after.record.touched) == (before.id, before.record.touched)
    assert (after.record.body, await owner(node)) == (before.record.body, SUPI)
    await bind(node, ELSEWHERE)

    async def counted():
        return await count.stored() == 2

    await eventually(counted)
    assert await count.without_subnets() == 0


async def test_a_repeated_registration_adds_the_subnet(node, serve):
    assert await bind(await serve(jobs=False)) == await bind(node)
    assert await owner(node) == SUPI


async def test_the_operator_finds_the_binding_and_is_told_why(node, redis):
    await bind(node, dnn="ims")
    address = PHONE.removesuffix("/128")

    async def why(**query):
        return (await node.ops.get("/admin/v1/bsf/discovery", params=query)).json()["why"]

    assert await why(address=address) == f"one binding has {BOUND}, which is in the same /64"
    assert await why(address=address, dnn="x") == (
        "a binding has an address in this /64, but its dnn is ims (asked: x)"
    )
    assert SUPI in (await node.ops.get("/ues", params={"q": address})).text
    command = ("bindings", "find", "--address", address, "--redis-url", redis.url)
    listed = await asyncio.to_thread(invoke, *command, env={"NF_BSF__MATCH_IPV6_SUBNET": "true"})
    assert SUPI in listed.stdout
