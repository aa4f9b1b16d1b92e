import asyncio

import pytest

from nf.store.commands import Script, form
from nf.store.errors import ReplyError
from nf.store.patterns.batched import COLUMNS_LUA, BatchedScript
from nf.store.patterns.lease import Lease
from nf.store.patterns.pubsub import listen
from nf.store.patterns.scanning import scan
from nf.store.steps import complete
from tests.support.node import metric

pytestmark = pytest.mark.every_topology


async def test_commands_reach_the_node_that_holds_their_key(store, redis):
    keys = [b"key%d" % n for n in range(200)]
    await asyncio.gather(*(store.write("SET", key, key) for key in keys))
    assert await asyncio.gather(*(store.read("GET", key) for key in keys)) == keys
    assert {key async for batch in scan(store, b"key*") for key in batch} == set(keys)
    assert all(server.call("DBSIZE") for server in redis.primaries)


async def test_one_tick_of_commands_is_one_write(store):
    await store.open()
    before = metric("nf_redis_batch_size_count")
    await asyncio.gather(*(store.read("GET", b"{same}%d" % n) for n in range(50)))
    assert metric("nf_redis_batch_size_count") == before + 1


async def test_each_row_of_a_batched_script_gets_its_own_result(store, tmp_path):
    (file := tmp_path / "count.lua").write_text(
        "redis.call('INCRBY', KEYS[1], ARGV[1]) local _, names = columns(2, 2) return names"
    )
    batched = BatchedScript(store, Script(COLUMNS_LUA, file), [b"runs"], 1, write=True)
    names = [b"name%d" % n for n in range(600)]
    assert await asyncio.gather(*(batched.run("other", name) for name in names)) == names
    assert await store.read("GET", b"runs") == b"3"
    await store.write("SET", b"runs", "no number")
    failures = await asyncio.gather(batched.run(1, 2), batched.run(3, 4), return_exceptions=True)
    assert list(map(type, failures)) == [ReplyError, ReplyError]


async def test_an_error_fails_only_its_own_command(store):
    await store.write("SET", b"text", "x")
    wrong, right = store.read("HGETALL", b"text"), store.read("GET", b"text")
    with pytest.raises(ReplyError, match="WRONGTYPE"):
        await wrong
    assert await right == b"x"


async def test_a_shared_command_is_sent_once_and_survives_a_cancelled_waiter(store):
    await store.open()

    async def increment():
        return await store.share("INCR", b"counter", write=True)

    quitter, *others = [asyncio.create_task(increment()) for _ in range(3)]
    await asyncio.sleep(0)
    quitter.cancel()
    assert await asyncio.gather(*others) == [1, 1]
    assert await increment() == 2


async def test_scripts_are_loaded_again_after_a_flush_of_the_cache(store, redis):
    first, second = Lease(store, "duty"), Lease(store, "duty")
    assert await first.hold(30)
    for server in redis.primaries:
        server.call("SCRIPT", "FLUSH")
    assert not await second.hold(30)
    await first.release()
    assert await second.hold(30)


async def test_a_published_message_wakes_a_listener(store, redis):
    wake = asyncio.Event()
    listener = asyncio.create_task(listen(store, b"bell", lambda _: wake.set()))
    await asyncio.wait_for(wake.wait(), 10)
    wake.clear()
    redis.primaries[-1].call("PUBLISH", "bell", "")
    await asyncio.wait_for(wake.wait(), 10)
    listener.cancel()
    assert await asyncio.gather(listener, return_exceptions=True) != [None]


@pytest.mark.parametrize(("given", "stored"), [(b"a\r\nb", b"a\r\nb"), (b"\r\n*1\r\n", b"\r\n*1")])
async def test_a_form_is_filled_with_exactly_as_many_bytes_as_it_says(store, given, stored):
    def filled():
        command = form("HSET", 3, 4, b"100%") % (b"key", given), b"key"
        return (yield store.writes(command, ("HGETALL", b"key")))

    assert await complete(filled()) == [1, [stored, b"100%"]]
