import asyncio
import gzip
import json
import re

import pytest

from loadtest.stores import Deployment, free_port
from nf.admin.backup import check_backup
from nf.bsf.store.counts import Count
from nf.store.backup import contents, snapshot
from nf.store.commands import pairs
from nf.store.opening import connected
from nf.store.patterns.scanning import scan
from nf.store.settings import RedisSettings
from tests.bdt.consumer import POLICIES, wish
from tests.pfd.support import fetch_all, provision, subscribe
from tests.support.bindings import PCF_A, buckets, found, register
from tests.support.commands import Operator, invoke
from tests.support.node import client, eventually, start_node


@pytest.mark.slow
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
        ("ZADD", b"nf:{tag}:ranked", *large[::-1]),
        ("RPUSH", b"nf:{tag}:queue", *large),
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
    assert await store.read("ZRANGE", b"nf:{tag}:ranked", 0, -1) == [f.encode() for f in large[::2]]
    assert await store.read("LRANGE", b"nf:{tag}:queue", 0, -1) == [str(f).encode() for f in large]
    assert await store.read("TTL", b"nf:{tag}:hash") == -1
    assert [k async for keys in scan(store, b"nf:live:*") for k in keys] == [b"nf:live:lease"]


@pytest.mark.slow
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


@pytest.mark.slow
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


async def run(*arguments, status=0, **options):
    result = await asyncio.to_thread(invoke, *arguments, **options)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
async def saved(node, store, redis, receiver, tmp_path):
    """A backup of the shared store, which keeps what it holds."""
    await register(node.http, ipv6Prefix="2001:db8::/64", pcfId=PCF_A)
    await register(node.http, ipv4Addr="10.45.0.3")
    await provision(store, {"video": {"p": "u"}})
    await subscribe(node.http, receiver.url)
    await node.http.post(POLICIES, json=wish())
    result = await run("backup", tmp_path / "saved", "--redis-url", redis.url)
    assert f"Saved {HELD} from {redis.url}." in result.stderr
    assert re.fullmatch(rf"Wrote \d+ entries to {tmp_path}/saved.\n", result.stdout)
    return tmp_path / "saved"


HELD = "2 PDU session bindings, 1 PFD application, 1 PFD subscription and 1 BDT policy"


async def test_a_restore_into_a_copy_leaves_the_configured_store_alone(
    saved, node, redis, tmp_path
):
    await register(node.http, ipv4Addr="10.45.0.4")
    (tmp_path / "nf.toml").write_text(f'[redis]\nurl = "{redis.url}"')
    copy, env = tmp_path / "copy", {"NF_CONFIG": tmp_path / "nf.toml"}
    line = ("restore", saved, "--replace")

    assert "Would create a new" in (await run(*line, "--data-dir", copy, "--dry-run")).stderr
    refused = await run(*line, env=env | {"NF_REDIS__DATA_DIR": copy}, status=2)
    assert ("two stores" in refused.stderr, copy.exists()) == (True, False)
    done = await run(*line, "--data-dir", copy, "--json", env=env)
    assert f"Created a new store in {copy}" in done.stderr
    status = await run("status", "--data-dir", copy, "--json", status=1)
    assert json.loads(done.stdout)["counts"] == json.loads(status.stdout)["counts"]
    assert await found(node.http, ipv4Addr="10.45.0.4") == "pcf.example.org"


async def test_a_dry_run_says_what_the_file_holds_and_what_would_go(saved, node, redis, store):
    async def counted():
        return await Count(store, "pdu").stored() == 3

    await register(node.http, ipv4Addr="10.45.0.4")
    await eventually(counted)
    line = ("restore", saved, "--dry-run", "--redis-url")
    going = f"{HELD.replace('2', '3')} in {redis.url}."
    result = await run(*line, redis.url, "--replace")
    assert f"The backup holds {HELD}." in result.stderr
    assert f"Would erase {going}" in result.stderr
    assert re.fullmatch(rf"Would restore \d+ entries from {saved}.\n", result.stdout)
    assert f"give --replace to erase {going}" in (await run(*line, redis.url)).stderr
    report = json.loads((await run(*line, redis.url, "--replace", "--json")).stdout)
    assert (report["dryRun"], report["erased"]["pduBindings"]) == (True, 3)
    assert "cannot tell what" in (await run(*line, f"redis://127.0.0.1:{free_port()}")).stderr


async def test_only_a_backup_or_an_empty_file_is_overwritten(saved, redis, tmp_path):
    good, target = saved.read_bytes(), tmp_path / "target"
    (tmp_path / "link").symlink_to(target)
    for content in (b"[server]\nport = 1\n", gzip.compress(b"notes"), b"\x1f\x8b", b"\n"):
        target.write_bytes(content)
        for name in (target, tmp_path / "link"):
            refused = await run("backup", name, "--redis-url", redis.url, status=2)
            assert ("is not a backup" in refused.stderr, target.read_bytes()) == (True, content)
    for content in (b"", good, good[:-20]):
        target.write_bytes(content)
        await run("backup", target, "--redis-url", redis.url)
        with target.open("rb") as file:
            assert check_backup(file, "", lambda _: None).counts["pduBindings"] == 2


async def test_an_empty_backup_gets_a_warning_and_replaces_no_good_one(saved, redis, tmp_path):
    good, other = saved.read_bytes(), f"{redis.url}/1"
    async with connected(other, RedisSettings()) as store:
        await store.write("HSET", b"nf:{nrf}:ids", "BSF", PCF_A)
    refused = await run("backup", saved, "--redis-url", other, status=2)
    assert ("nothing to save" in refused.stderr, saved.read_bytes()) == (True, good)
    for _ in range(2):
        result = await run("backup", tmp_path / "empty", "--redis-url", other)
        assert "Warning: there is nothing to save" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["empty", "saved"]


async def test_a_restore_that_breaks_off_says_how_far_it_came(saved, redis, store):
    async def restore_without(command, status):
        node = store.topology.primaries[0]
        await store.ask(node, "ACL", "SETUSER", "u", "reset", "on", ">p", "~*", "+@all", command)
        url = redis.url.replace("//", "//u:p@")
        result = await run("restore", saved, "--replace", "--redis-url", url, status=status)
        await store.ask(node, "ACL", "DELUSER", "u")
        assert "u:p@" not in result.output
        return result.stderr

    assert "all data is restored" in await restore_without("-hexists", 0)
    assert "holds a part of the backup" in await restore_without("-hset", 3)


@pytest.mark.every_topology
@pytest.mark.parametrize("changes", [0, 1, 10])
async def test_large_keys_are_read_in_pieces_and_yet_at_one_instant(store, monkeypatch, changes):
    large, small = b"nf:{tag}:large", b"nf:{tag}:small"
    await store.write("HSET", large, *(part for n in range(1500) for part in (n, 0)))
    await store.write("SET", small, 0)
    passes, pieces = [], snapshot.pieces

    async def changing(*arguments):
        passes.append(1)
        async for piece in pieces(*arguments):
            yield piece
        if len(passes) <= changes:
            await asyncio.gather(store.write("HINCRBY", large, 7, 1), store.write("INCR", small))

    monkeypatch.setattr(snapshot, "pieces", changing)
    first, second = await snapshot.read_together(store, [large, small])
    fields = pairs(first.elements)
    assert (len(fields), [fields[b"7"]]) == (1500, second.elements)
    assert len(passes) == min(changes + 1, 3)
