"""A store that is emptied, or is being restored, is noticed."""

import asyncio
import contextlib

import pytest

from loadtest.faults.outages import primary_of
from loadtest.stores import Deployment
from nf.store.backup.restoring import beginning_restore
from nf.store.data_loss import DataLossDetector, emptied_at, recovered_at
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from nf.store.usability import POLL_SECONDS, RESTORING_KEY
from tests.nrf.stand_in import Nrf
from tests.support.bindings import found, register
from tests.support.node import eventually, start_node


def served(http):
    async def so():
        return await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"

    return eventually(so)


@pytest.mark.every_topology
async def test_each_detector_reports_the_loss_of_any_shard_once(store, redis):
    first, second = DataLossDetector(store), DataLossDetector(store)
    assert [(await detector.survey()).emptied for detector in (first, second)] == [False, False]
    assert not await emptied_at(store)
    for server in redis.primaries:
        before = await recovered_at(store)
        server.call("FLUSHALL")
        surveys = [
            await detector.survey() for detector in (first, second, first, DataLossDetector(store))
        ]
        assert [survey.emptied for survey in surveys] == [True, True, False, False]
        assert await recovered_at(store) > before > 0
        assert await emptied_at(store) > before
    assert primary_of(redis, b"nf:format").call("GET", "nf:format") == b"1"


@pytest.mark.slow
async def test_an_emptied_store_shows_everywhere_until_it_is_restored(
    spawn, redis, operator, tmp_path
):
    async def recovery_time(after=""):
        await nrf.has_all()
        await eventually(lambda: all(p["recoveryTime"] > after for p in nrf.by_type.values()))
        return nrf.by_type["BSF"]["recoveryTime"]

    async with Nrf() as nrf:
        command = ("serve", "--redis-url", redis.url)
        server = spawn(*command, env=nrf.environment)
        first = await recovery_time()
        await asyncio.to_thread(server.stop)
        server = spawn(*command, env=nrf.environment)
        await nrf.more(3, "PATCH")
        assert await recovery_time() == first
        assert server.metric("nf_redis_emptied_timestamp_seconds") == 0
        await operator.text("backup", tmp_path / "file")

        redis.flush()
        second = await recovery_time(after=first)
        errors = [line["message"] for line in server.logs if line["level"] == "error"]
        assert ["lost all its data" in message for message in errors] == [True]
        assert server.metric("nf_redis_emptied_timestamp_seconds") > 0
        assert "had lost all its data" in (await operator.run("status")).stdout

        await operator.text("restore", tmp_path / "file")
        await recovery_time(after=second)
        assert server.metric("nf_redis_emptied_timestamp_seconds") == 0
        assert "lost all" not in (await operator.run("status")).stdout


@pytest.mark.any_topology
@pytest.mark.slow
async def test_after_a_restore_that_broke_off_nothing_is_answered_until_one_ends(
    node, store, operator, tmp_path
):
    await register(node.http)
    await operator.text("backup", tmp_path / "file")
    async with beginning_restore(store, in_use=True):
        pass
    with pytest.raises(asyncio.CancelledError):
        async with beginning_restore(store, in_use=False):
            raise asyncio.CancelledError
    assert await store.read("TTL", RESTORING_KEY) == -1
    assert await found(node.http, ipv4Addr="10.45.0.9") == 503
    assert (await node.http.get("/nnef-pfdmanagement/v1/applications/a")).status_code == 503
    assert "being restored" in (await operator.run("status")).stdout
    refused = await operator.run("backup", tmp_path / "partial")
    assert (refused.returncode, (tmp_path / "partial").exists()) == (3, False)
    await operator.text("restore", tmp_path / "file", "--replace")
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_a_restore_that_is_stopped_before_it_erases_leaves_the_store_served(node, store):
    await register(node.http)
    await store.write("SET", RESTORING_KEY, 1, "EX", 30)  # As one that died leaves it.
    await asyncio.sleep(2.5 * POLL_SECONDS)
    with contextlib.suppress(asyncio.CancelledError):
        async with beginning_restore(store, in_use=True):
            assert await found(node.http, ipv4Addr="10.45.0.2") == 503
            assert await store.read("TTL", RESTORING_KEY) > 0, "in case the process dies"
            raise asyncio.CancelledError
    await served(node.http)


@pytest.mark.slow
async def test_a_restore_that_no_replica_confirms_leaves_the_store_served(nf, tmp_path):
    with Deployment("single", replicas=1) as redis:
        async with start_node(redis.url, jobs=False) as node:
            await register(node.http)
            where = tmp_path / "file", "--redis-url", redis.url
            assert nf("backup", *where).returncode == 0
            redis.servers[1].kill()
            done = nf("restore", *where, "--replace", env={"NF_REDIS__WAIT_REPLICAS": "1"})
            assert (done.returncode, "nothing was erased" in done.stderr) == (3, True)
            await served(node.http)


async def test_a_loss_is_dated_once_although_its_shard_takes_no_writes():
    with Deployment("cluster") as redis:
        async with connected(redis.url, RedisSettings()) as store:
            await store.open()
            detector = DataLossDetector(store)
            await detector.survey()
            kept = {primary_of(redis, b"nf:live:" + key) for key in (b"recovered", b"emptied")}
            shard = next(server for server in redis.servers if server not in kept)
            shard.call("FLUSHALL")
            shard.call("CONFIG", "SET", "min-replicas-to-write", 1)
            await detector.survey()
            first = await recovered_at(store)
            await detector.survey()
            assert await recovered_at(store) == first
