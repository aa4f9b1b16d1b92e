import asyncio
import itertools
import json

import pytest

from nf.bsf.store.bindings import BindingStore
from nf.store.errors import StoreError
from tests.support.bindings import PCF_A, PCF_B, SUPI, UE_BINDINGS, binding, create, found, register
from tests.support.commands import invoke

pytestmark = pytest.mark.any_topology


@pytest.fixture
def run(redis):
    """`nf bindings`, in this process."""

    async def run(*arguments):
        return await asyncio.to_thread(invoke, "bindings", *arguments, "--redis-url", redis.url)

    return run


async def listed(run, *options):
    result = await run("list", "--json", *options)
    assert result.exit_code == 0, result.stderr
    return sorted(entry["id"] for entry in json.loads(result.stdout))


def id_of(path):
    return path.rpartition("/")[2]


async def test_find_by_address_identity_or_pcf(node, run):
    members = {"gpsi": "msisdn-15550001", "ipv6Prefix": "2001:db8::/64", "pcfId": PCF_A}
    session = id_of(await register(node.http, **members))
    lan = id_of(await register(node.http, ipv4Addr=None, supi=None, macAddr48="00-00-5e-00-53-0a"))
    ue = id_of(
        await create(node.http, UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "am.example.org"})
    )
    for options, ids in [
        (["--address", "2001:DB8::7"], [session]),
        (["--address", "00:00:5E:00:53:0A"], [lan]),
        (["--supi", SUPI], [session, ue]),
        (["--gpsi", "msisdn-15550001", "--dnn", "Internet"], [session]),
        (["--supi", "001010000000001"], [session, ue]),
        (["--address", "10.45.0.2", "--supi", "001010000000001", "--gpsi", "+15550001"], [session]),
        (["--address", "2001:db8::/80"], [session]),
        (["--address", "2001:db8::/48"], []),
        (["--subnet", "2001:db8::/48"], [session]),
        (["--pcf", "AM.example.org"], [ue]),
        (["--pcf-id", PCF_A.upper()], [session]),
    ]:
        entries = json.loads((await run("find", "--json", *options)).stdout)
        assert [entry["id"] for entry in entries] == ids
    assert entries[0]["binding"] == binding(**members)
    assert entries[0]["ageSeconds"] >= 0


async def test_find_says_why_a_discovery_is_ambiguous_and_escapes_text(node, operator):
    await register(node.http, ipDomain="east")
    await register(node.http, ipDomain="\x1b[2Jwest")
    shown = await operator.text("bindings", "find", "--address", "10.45.0.2")
    assert "2 bindings match. They differ in ipDomain," in shown
    assert "\\x1b[2Jwest" in shown
    await register(node.http, ipDomain="south")
    cut_short = await operator.text("bindings", "find", "--address", "10.45.0.2", "--limit", 1)
    assert "3 bindings match" in cut_short


async def test_exit_statuses(run):
    for options, status, message in [
        (["--address", "10.45.0.2"], 1, "no binding matches"),
        (["--address", "ten"], 2, "not an IPv4, IPv6 or MAC address"),
        (["--address", "fe80::1%eth0"], 1, "no binding matches"),
        (["--supi", "\udcff"], 2, "not UTF-8"),
        ([], 2, "give --address"),
    ]:
        result = await run("find", *options)
        assert (result.exit_code, message in result.stderr) == (status, True)


async def test_delete_takes_ids_or_locations_and_is_all_or_nothing(node, operator):
    path = await register(node.http)
    assert "Would remove 1 binding." in await operator.text("bindings", "delete", path, "--dry-run")
    assert (await operator.run("bindings", "delete", id_of(path), "0" * 32)).returncode == 1
    assert await found(node.http, ipv4Addr="10.45.0.2") != 204
    assert "Removed 1 binding." in await operator.text("bindings", "delete", node.url + path)
    assert await found(node.http, ipv4Addr="10.45.0.2") == 204


async def test_purge_removes_one_pcfs_bindings(node, operator):
    for n, pcf in enumerate([PCF_A, PCF_A, PCF_B]):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=pcf)
    purge = ("bindings", "purge", "--pcf-id", PCF_A)
    assert await operator.json(*purge, "--dry-run") == {"bindings": 2, "dryRun": True}
    assert await operator.json(*purge) == {"bindings": 2, "dryRun": False}
    outcomes = [await found(node.http, "pcfId", ipv4Addr=f"10.45.0.{n}") for n in range(3)]
    assert outcomes == [204, 204, PCF_B]


async def test_find_says_which_binding_a_discovery_gets(node, run):
    await register(node.http)
    newest = id_of(await register(node.http, supi="imsi-001010000000002"))
    shown = (await run("find", "--address", "10.45.0.2")).stdout
    assert shown.endswith(f"gets the newest of 2: {newest}.\n")


@pytest.mark.every_topology
async def test_list_shows_each_binding_once_up_to_the_limit(node, run):
    empty = await run("list")
    assert (empty.exit_code, empty.stdout) == (0, "There are no bindings.\n")
    ue = await create(node.http, UE_BINDINGS, {"supi": SUPI, "pcfForUeFqdn": "am.example.org"})
    sessions = [await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=PCF_A) for n in range(5)]
    assert await listed(run) == sorted(map(id_of, [ue, *sessions]))
    assert await listed(run, "--dnn", "internet") == sorted(map(id_of, sessions))
    cut_short = await run("list", "--limit", 2)
    assert (len(cut_short.stdout.splitlines()), "more than 2" in cut_short.stderr) == (3, True)


async def test_list_reads_a_large_bucket_to_its_end(node, run):
    paths = [await register(node.http, supi=f"imsi-00101{n}") for n in range(3)]
    for n in range(0, 240, 40):
        ues = ({"supi": SUPI, "pcfForUeFqdn": f"am{n + i}.example.org"} for i in range(40))
        paths += await asyncio.gather(*(create(node.http, UE_BINDINGS, ue) for ue in ues))
    assert await listed(run, "--limit", 1000) == sorted(map(id_of, paths))


async def test_purge_by_the_pcfs_address_or_the_ues_subnet(node, run, redis):
    async def bind(address, pcf):
        points = [{"ipv4Address": pcf, "port": 7777}]
        return id_of(
            await register(node.http, ipv4Addr=address, pcfFqdn=None, pcfIpEndPoints=points)
        )

    await bind("10.45.0.2", "192.0.2.1")
    await bind("10.46.0.2", "192.0.2.13")
    kept = await bind("10.45.0.3", "192.0.2.13")
    rehearsal = await run("purge", "--pcf", "192.0.2.1", "--dry-run")
    assert rehearsal.stdout == "Would remove 1 binding.\n"
    assert f"pdu 10.45.0.2 {SUPI} at 192.0.2.1" in rehearsal.stderr
    assert len(await listed(run)) == 3
    for options in (["--pcf", "192.0.2.1:7777"], ["--subnet", "10.46.0.0/16"]):
        result = await run("purge", *options)
        assert result.stdout == "Removed 1 binding.\n"
        assert result.stderr.startswith("Store: redis")
    for options in ([], ["--dnn", "internet"], ["--pcf", ""], ["--subnet", "10.45.0.3"]):
        assert (await run("purge", *options)).exit_code == 2
    assert await listed(run) == [kept]
    assert (await run("delete", kept, "--dry-run")).stderr.startswith("Store: redis")


@pytest.mark.parametrize("command", ["delete", "purge"])
async def test_a_removal_that_breaks_off_says_how_far_it_got(node, run, monkeypatch, command):
    ids = [id_of(await register(node.http, ipv4Addr=f"10.45.0.{n}")) for n in range(5)]
    delete, calls = BindingStore.delete, itertools.count()

    def fail_after_two(*arguments, **options):
        if next(calls) >= 2:
            raise StoreError("the connection was lost")
        return delete(*arguments, **options)

    monkeypatch.setattr("nf.bsf.procedures.operator.removal.AT_ONCE", 3)
    monkeypatch.setattr(BindingStore, "delete", fail_after_two)
    result = await run(command, *(ids if command == "delete" else ["--supi", SUPI]))
    assert result.exit_code == 3
    assert "the store failed: the connection was lost" in result.stderr
    assert "Removed 2 bindings. Another 1 may or may not have gone." in result.stderr
    left = await listed(run)
    assert len(left) == 3
    if command == "delete":
        # The first three go at once, and on a cluster in any order.
        assert set(ids[3:]) < set(left)
        assert sorted(name for name in ids if name not in result.stdout) == sorted(left)


async def test_a_pcf_is_told_by_its_path_and_by_the_port_beside_its_name(serve, run):
    node = await serve(checked=False)
    a, b = [
        id_of(await register(node.http, supi=f"imsi-0010{n}", pcfFqdn=f"http://192.0.2.7:8000/{n}"))
        for n in (1, 2)
    ]
    points = [{"ipv4Address": "192.0.2.1", "port": 7777}]
    named = id_of(await register(node.http, ipv4Addr="10.45.0.3", pcfIpEndPoints=points))
    assert await listed(run, "--pcf", "http://192.0.2.7:8000/1/") == [a]
    assert await listed(run, "--pcf", "192.0.2.7:8000") == sorted([a, b])
    assert await listed(run, "--pcf", "pcf.example.org:7777") == [named]
