import asyncio
import gzip
import json

import pytest

from loadtest.stores import Deployment
from nf.store.backup import contents
from nf.store.patterns.scanning import scan
from tests.bdt.consumer import POLICIES, wish
from tests.pfd.support import fetch_all, provision, subscribe
from tests.support.bindings import PCF_A, buckets, found, register
from tests.support.commands import Operator
from tests.support.node import client, start_node


async def test_all_state_moves_from_embedded_to_cluster_to_single(
    spawn, nf, tmp_path, operator, serve, receiver
):
    server = spawn("serve", "--data-dir", tmp_path / "data", "--no-notifier")
    embedded = Operator(nf, "--data-dir", tmp_path / "data")
    (tmp_path / "pfds.csv").write_text("applicationId,pfdId,url\nvideo,p,u\n")
    async with client(server.url) as http:
        path = await register(http, ipv6Prefix="2001:db8::/64", pcfId=PCF_A)
        await subscribe(http, receiver.url)
        await embedded.text("pfd", "apply", tmp_path / "pfds.csv")
        policy = await http.post(POLICIES, json=wish())
        applications = await fetch_all(http)
    await embedded.text("backup", tmp_path / "first")
    assert (tmp_path / "first").stat().st_mode & 0o77 == 0

    with await asyncio.to_thread(Deployment, "cluster") as cluster:
        middle = Operator(nf, "--redis-url", cluster.url)
        await middle.text("restore", tmp_path / "first")
        async with start_node(cluster.url, notifier={"enabled": False}) as node:
            assert await found(node.http, "pcfId", ipv6Prefix="2001:db8::1/128") == PCF_A
        piped = (await middle.run("backup", "-", text=False)).stdout
    assert (await operator.run("restore", "-", input=piped, text=False)).returncode == 0

    node = await serve()
    assert await fetch_all(node.http) == applications
    policy_path = policy.headers["location"].removeprefix(server.url)
    assert (await node.http.get(policy_path)).json() == policy.json()
    assert (await receiver.received(1))[0].json[0]["applicationId"] == "video"
    assert json.loads((await operator.run("status", "--json")).stdout)["counts"]["pduBindings"] == 1
    assert (await node.http.delete(path)).status_code == 204


@pytest.mark.every_topology
async def test_every_kind_of_key_comes_back(store):
    large = [part for n in range(2500) for part in (f"field{n}", n)]
    for command in [
        ("SET", b"nf:text", "x", "EX", 500),
        ("HSET", b"nf:large", *large),
        ("HSET", b"nf:{tag}:hash", *large),
        ("ZADD", b"nf:{tag}:sorted", 1.5, "a", 1797731008823, "b"),
        ("RPUSH", b"nf:{tag}:list", "b", "a"),
        ("SADD", b"nf:set", 64),
        ("SET", b"nf:live:lease", "x"),
        ("SET", b"foreign", "x"),
    ]:
        await store.write(*command)
    saved = [group async for groups in contents.read_all(store, []) for group in groups]
    await contents.erase(store)
    assert {k async for keys in scan(store, b"*") for k in keys} == {
        b"nf:format",
        b"nf:live:lease",
        b"foreign",
    }

    await contents.write(store, saved)
    assert 400 < await store.read("TTL", b"nf:text") <= 501
    assert [await store.read("HLEN", key) for key in (b"nf:large", b"nf:{tag}:hash")] == [2500] * 2
    assert await store.read("ZMSCORE", b"nf:{tag}:sorted", "a", "b") == [b"1.5", b"1797731008823"]
    assert await store.read("LRANGE", b"nf:{tag}:list", 0, -1) == [b"b", b"a"]
    assert await store.read("SMEMBERS", b"nf:set") == [b"64"]


async def test_a_damaged_file_is_refused_before_anything_is_written(
    node, operator, tmp_path, redis
):
    await register(node.http)
    await operator.text("backup", tmp_path / "good")
    good = (tmp_path / "good").read_bytes()
    plain = gzip.decompress(good)
    await register(node.http, ipv4Addr="10.45.0.3")
    before = buckets(redis)
    for content, message in [
        (good[:-1], "truncated or damaged"),
        (good[: len(good) // 2], "truncated or damaged"),
        (good[:-30] + bytes([good[-30] ^ 1]) + good[-29:], "damaged"),
        (gzip.compress(plain[:-4]), "truncated or damaged"),
        (gzip.compress(plain.replace(b'"version":1', b'"version":2', 1)), "newer format"),
        (b"", "not a backup"),
        (b"hello", "not a backup"),
    ]:
        (tmp_path / "bad").write_bytes(content)
        result = await operator.run("restore", tmp_path / "bad", "--replace")
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert buckets(redis) == before


async def test_a_store_in_use_is_replaced_only_on_request(node, store, operator, tmp_path):
    await register(node.http)
    await operator.text("backup", tmp_path / "file")
    await provision(store, {"later": {"p": "u"}})
    assert "give --replace" in (await operator.run("restore", tmp_path / "file")).stderr
    await operator.text("restore", tmp_path / "file", "--replace", "--dry-run")
    assert list(await fetch_all(node.http)) == ["later"]
    await operator.text("restore", tmp_path / "file", "--replace")
    assert await fetch_all(node.http) == {}
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
