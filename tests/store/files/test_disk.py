"""A disk that takes no writes. A limit on the size of files stands in for a full one."""

import asyncio
import errno
import json
import resource
from pathlib import Path

import pytest

from loadtest.stores import Deployment
from nf.runtime.monitor import StoreMonitor
from nf.store.files import disk
from nf.store.files.disk import Disk
from nf.store.opening import connected, own_store_url
from nf.store.settings import RedisSettings
from tests.support.bindings import BINDINGS, binding, found, register
from tests.support.commands import invoke_patiently
from tests.support.node import client, eventually, start_node

MIB = 2**20
# Enough for the log, and less than the trial write.
LITTLE = 60_000


def limit(pid, size=resource.RLIM_INFINITY):
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def valkey_of(server):
    (pid,) = (pid for pid, line in server.children.items() if "valkey-server" in line)
    return pid


def limited():
    resource.setrlimit(resource.RLIMIT_FSIZE, (LITTLE, LITTLE))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("fsync", ["everysec", pytest.param("always", marks=pytest.mark.slow)])
async def test_a_full_disk_is_named_everywhere_until_there_is_room(spawn, tmp_path, fsync):
    server = spawn(
        "serve", "--data-dir", tmp_path, env={"NF_REDIS__FSYNC": fsync, "NF_REDIS__TIMEOUT": "20"}
    )
    named = f"disk of {tmp_path}"
    async with (
        client(server.url) as http,
        client(server.ops_url, http2=False, checked=False) as ops,
    ):

        async def registering():
            return (await http.post(BINDINGS, json=binding(ipv4Addr="10.45.0.3"))).status_code

        async def refused_while_reads_go_on():
            refused = await registering() == 503
            return refused and (await http.get(f"{BINDINGS}?ipv4Addr=10.45.0.2")).status_code == 200

        async def unready():
            probe = await ops.get("/readyz")
            return probe.status_code == 503 and named in probe.text

        async def well():
            return (await ops.get("/readyz")).status_code == 200 and await registering() == 201

        await register(http)
        first = valkey_of(server)
        if fsync == "always":
            limit(server.process.pid, LITTLE)
        limit(first, 1)
        await eventually(lambda: fsync != "always" or "only answers reads" in server.output)
        await eventually(refused_while_reads_go_on)
        await eventually(unready)
        assert any(named in line.get("reason", "") for line in server.logs)
        page = (await ops.get("/")).text
        assert "The store takes no writes" in page
        assert named in page
        if fsync == "everysec":
            status = await asyncio.to_thread(
                invoke_patiently, "status", "--json", "--data-dir", tmp_path
            )
            report = json.loads(status.stdout)
            assert (status.exit_code, report["writable"]) == (1, False)
            assert report["disk"]["directory"] == str(tmp_path)
            assert named in report["warnings"][0]

        limit(valkey_of(server))
        limit(server.process.pid)
        await eventually(well)
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
        assert "takes writes again" in server.output
    async with connected(f"unix://{tmp_path}/redis.sock", RedisSettings(timeout=20)) as store:
        (reply,) = (await store.ask_primaries("CONFIG", "GET", "appendfsync")).values()
        assert reply[1] == fsync.encode()


@pytest.mark.slow
def test_on_a_full_disk_no_store_is_made_and_an_old_one_can_only_be_read(nf, tmp_path):
    (pfds := tmp_path / "pfds.json").write_text(
        '[{"applicationId": "video", "pfds": [{"pfdId": "1", "domainNames": ["video.example"]}]}]'
    )
    store, named = ("--data-dir", tmp_path / "data"), f"the disk of {tmp_path}/data is full"
    refused = nf("pfd", "apply", pfds, *store, preexec_fn=limited)
    assert (refused.returncode, named in refused.stderr) == (2, True)
    made = nf("pfd", "apply", pfds, *store)
    assert (made.returncode, "Warning" in made.stderr) == (0, False)

    assert nf("backup", tmp_path / "file", *store, preexec_fn=limited).returncode == 0
    pfds.write_text(pfds.read_text().replace("video", "audio"))
    refused = nf("pfd", "apply", pfds, *store, preexec_fn=limited)
    assert refused.returncode == 3
    assert named in refused.stderr.splitlines()[-1]


async def test_the_disk_of_an_outside_redis_is_named_and_makes_no_replica_unready(caplog):
    with Deployment("single", config=["save 3600 1000000"]) as redis:
        (server,) = redis.servers

        async def save(outcome):
            await eventually(lambda: b"rdb_bgsave_in_progress:0" in server.call("INFO"))
            server.call("BGSAVE")
            await eventually(lambda: b"rdb_last_bgsave_status:" + outcome in server.call("INFO"))

        async with start_node(redis.url, redis={"timeout": 20}, jobs=False) as node:
            await register(node.http)
            (server.directory / "dump.rdb").mkdir()
            await save(b"err")
            monitor = StoreMonitor(node.app.store)
            await monitor.start()
            assert await monitor.why_unready() == ""
            assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
            assert caplog.text.count("the store takes no writes") == 1
            status = await asyncio.to_thread(invoke_patiently, "status", "--redis-url", redis.url)
            assert f"Warning: Redis at {server.address} takes no writes" in status.stdout
            assert status.stderr.endswith("nf: the store takes no writes\n")

            (server.directory / "dump.rdb").rmdir()
            await save(b"ok")
            assert "no writes" not in (await node.ops.get("/")).text


@pytest.mark.parametrize(
    ("free", "total", "files", "warned"),
    [
        (100, 500, 1, True),
        (200, 500, 1, False),
        (5_000, 100_000, 3_000, True),
        (900, 100_000, 1, True),
        (2_000, 100_000, 1, False),
    ],
)
def test_the_warning_comes_while_the_files_can_still_be_rewritten(free, total, files, warned):
    warning = Disk("/data", free * MIB, total * MIB, files * MIB).warning
    assert ("the disk of /data is nearly full" in warning) == warned


async def test_a_shortage_of_room_is_logged_once_and_leaves_the_replica_ready(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(disk, "_LEAST_ROOM", 2**62)
    settings = RedisSettings(data_dir=str(tmp_path), timeout=20)
    async with own_store_url(settings) as url, connected(url, settings) as store:
        monitor = StoreMonitor(store)
        assert [await monitor.check() for _ in range(2)] == ["", ""]
        status = await asyncio.to_thread(invoke_patiently, "status", "--data-dir", tmp_path)
    assert caplog.text.count("short of room") == 1
    assert f"Warning: the disk of {tmp_path} is nearly full" in status.stdout


def test_a_read_only_disk_has_its_own_advice():
    assert "--data-dir" in disk.explain(Path("/data"), OSError(errno.EROFS, "Read-only"))
