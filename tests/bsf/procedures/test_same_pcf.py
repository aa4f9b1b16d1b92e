import asyncio
import re

import pytest

from nf.bsf.store.bindings import BindingStore
from tests.support.bindings import (
    BINDINGS,
    PCF_A,
    PCF_B,
    SUPI,
    binding,
    create,
    found,
    patch,
    problem,
    register,
)
from tests.support.node import start_node

pytestmark = pytest.mark.any_topology

SESSION = {"dnn": "internet", "snssai": {"sst": 1}}
COMBINATIONS = [{"supi": SUPI, **SESSION}, {"supi": SUPI}, SESSION, {"dnn": "INTERNET"}]


@pytest.mark.parametrize("combination", [*COMBINATIONS, {"snssai": {"sst": 1}}])
async def test_a_matching_combination_is_sent_to_the_pcf_that_has_it(node, combination):
    points = [{"ipv4Address": "192.0.2.1", "port": 80}]
    first = await register(node.http, pcfSmFqdn="sm.example.org", pcfSmIpEndPoints=points)
    second = binding(ipv4Addr="10.45.0.3", paraCom=combination, suppFeat="4")
    refused = await node.http.post(BINDINGS, json=second)
    assert problem(refused)[:2] == (403, "EXISTING_BINDING_INFO_FOUND")
    assert refused.json()["pcfSmFqdn"] == "sm.example.org"
    assert refused.json()["pcfSmIpEndPoints"] == points
    assert await found(node.http, ipv4Addr="10.45.0.3") == 204

    await node.http.delete(first)
    assert (await node.http.post(BINDINGS, json=second)).status_code == 201


async def test_other_combinations_and_bindings_without_an_sm_address_do_not_count(node):
    await register(node.http, pcfSmFqdn="sm.example.org", dnn="ims")
    await register(node.http, pcfSmFqdn="sm.example.org", snssai={"sst": 2})
    await register(node.http, pcfSmFqdn="sm.example.org", supi="imsi-001010000000002")
    for n in range(20):
        await register(node.http, ipv4Addr=f"10.45.1.{n}")
    await register(node.http, ipv4Addr="10.45.0.3", paraCom={"supi": SUPI, **SESSION})
    refused = await node.http.post(BINDINGS, json=binding(paraCom={"supi": SUPI, "dnn": "ims"}))
    assert refused.status_code == 403


@pytest.mark.every_topology
@pytest.mark.parametrize("combination", [COMBINATIONS[0], SESSION])
async def test_of_racing_pcfs_exactly_one_wins(serve, combination):
    nodes = [await serve(), await serve()]
    for _ in range(5):
        bodies = [
            binding(ipv4Addr=f"10.45.0.{n}", paraCom=combination, pcfSmFqdn=f"sm{n}.example.org")
            for n in range(8)
        ]
        responses = await asyncio.gather(
            *(nodes[n % 2].http.post(BINDINGS, json=body) for n, body in enumerate(bodies))
        )
        assert sorted(response.status_code for response in responses) == [201] + [403] * 7
        assert len({response.json()["pcfSmFqdn"] for response in responses}) == 1
        winner = next(response for response in responses if response.status_code == 201)
        await nodes[0].http.delete(winner.headers["location"])


@pytest.mark.parametrize("supi", [SUPI, None])
async def test_extended_same_pcf_lets_the_address_come_later(node, supi):
    members = {"supi": supi, "ipv4Addr": None, "pcfFqdn": None, "pcfSmFqdn": "sm.example.org"}
    for only_one in ("6", "12"):
        refused = await node.http.post(BINDINGS, json=binding(**members, suppFeat=only_one))
        assert problem(refused)[::2] == (400, "/ipv4Addr")
    path = await register(node.http, **members, suppFeat="16", paraCom=SESSION)
    assert (await node.http.post(BINDINGS, json=binding(paraCom=SESSION))).status_code == 403
    await patch(node.http, path, {"ipv4Addr": "10.45.0.7", "pcfFqdn": "pcf.example.org"})
    assert await found(node.http, ipv4Addr="10.45.0.7") == "pcf.example.org"


@pytest.mark.parametrize("dialect", ["interop", "strict"])
async def test_extended_same_pcf_lets_the_pcfs_address_come_later(serve, dialect):
    node = await serve(bsf={"dialect": dialect}, jobs=False)
    path = await register(node.http, pcfFqdn=None, suppFeat="16")
    for change in ({"pcfDiamHost": "pcf.example.org"}, {"pcfFqdn": "pcf.example.org"}):
        assert (await patch(node.http, path, change)).status_code == 200
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_a_registration_that_may_have_lost_its_lease_is_not_made(embedded_url, monkeypatch):
    check = BindingStore.sample

    async def check_and_stall(*arguments):
        rivals = await check(*arguments)
        await asyncio.sleep(0.2)
        return rivals

    monkeypatch.setattr(BindingStore, "sample", check_and_stall)
    monkeypatch.setattr("nf.bsf.procedures.insertion.WRITE_SECONDS", 0.1)
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 60)
    async with start_node(embedded_url, jobs=False) as node:
        assert (await node.http.delete(f"{BINDINGS}/{'0' * 32}")).status_code == 404
        for _ in range(2):
            late = await node.http.post(BINDINGS, json=binding(paraCom={"supi": SUPI}))
            assert problem(late)[:2] == (503, "NF_CONGESTION")
        assert await found(node.http, ipv4Addr="10.45.0.2") == 204


@pytest.mark.parametrize("combination", [SESSION, {"dnn": "internet"}, {"snssai": {"sst": 1}}])
async def test_a_restarted_pcfs_bindings_are_not_all_read_and_hide_no_other(
    serve, redis, combination
):
    def records_read():
        statistics = [server.call("INFO", "commandstats") for server in redis.primaries]
        return sum(map(int, re.findall(rb"cmdstat_hget:calls=(\d+)", b"".join(statistics))))

    def of_pcf(n, pcf_id, day, **members):
        own = {"ipv4Addr": f"10.45.{n // 200}.{n % 200}", "supi": f"imsi-00101{n:010}"}
        names = {"pcfSmFqdn": f"{pcf_id[0]}.example.org", "pcfId": pcf_id}
        return binding(**own, **names, recoveryTime=f"2026-01-0{day}T00:00:00Z", **members)

    http = (await serve(jobs=False, checked=False, history={"enabled": False})).http
    for first in range(0, 300, 50):
        stale = (of_pcf(n, PCF_A, 5) for n in range(first, first + 50))
        await asyncio.gather(*(create(http, BINDINGS, body) for body in stale))
    live = await create(http, BINDINGS, of_pcf(300, PCF_B, 5))
    refused = await http.post(BINDINGS, json=of_pcf(301, PCF_A, 6, paraCom=combination))
    assert (refused.status_code, refused.json()["pcfSmFqdn"]) == (403, "b.example.org")

    await http.delete(live)
    before = records_read()
    await create(http, BINDINGS, of_pcf(301, PCF_A, 6, paraCom=combination))
    assert records_read() - before < 60
    second = await http.post(BINDINGS, json=of_pcf(302, PCF_A, 6, paraCom=combination))
    assert second.status_code == 403
