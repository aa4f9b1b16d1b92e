"""A store that is emptied, or is being restored, is noticed."""

import asyncio

import pytest

from loadtest.faults.outages import primary_of
from nf.store.backup.restoring import begin_restore
from nf.store.marks import Marks, emptied_at, recovered_at
from tests.nrf.stand_in import Nrf
from tests.support.bindings import found, register
from tests.support.node import eventually


@pytest.mark.every_topology
async def test_each_witness_reports_the_loss_of_any_shard_once(store, redis):
    first, second = Marks(store), Marks(store)
    assert [(await marks.survey()).emptied for marks in (first, second)] == [False, False]
    assert not await emptied_at(store)
    for server in redis.primaries:
        before = await recovered_at(store)
        server.call("FLUSHALL")
        surveys = [await marks.survey() for marks in (first, second, first, Marks(store))]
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
async def test_after_a_restore_that_broke_off_nothing_is_answered_until_one_ends(
    node, store, operator, tmp_path
):
    await register(node.http)
    await operator.text("backup", tmp_path / "file")
    await begin_restore(store, in_use=True)
    assert await found(node.http, ipv4Addr="10.45.0.9") == 503
    assert (await node.http.get("/nnef-pfdmanagement/v1/applications/a")).status_code == 503
    assert "being restored" in (await operator.run("status")).stdout
    refused = await operator.run("backup", tmp_path / "partial")
    assert (refused.returncode, (tmp_path / "partial").exists()) == (3, False)
    await operator.text("restore", tmp_path / "file", "--replace")
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
