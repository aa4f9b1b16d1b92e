import asyncio

import pytest

from nf.store.commands import Script, lua
from nf.store.errors import ReplyError, StoreError
from nf.store.opening import connected
from nf.store.patterns import hashes
from nf.store.settings import RedisSettings
from nf.store.steps import advance, complete, meeting_point, start_together

pytestmark = pytest.mark.any_topology


def deletion_if(key, field, old):
    return Script(lua(hashes.__file__, "swap")).command([key], (field, old))


def trip(make, *commands):
    return (yield make(*commands))


async def test_each_procedure_gets_its_own_replies_among_futures_and_posts(store):
    async def one(n):
        keys = [b"%d-%d" % (n, each) for each in range(n % 4)]
        await complete(trip(store.writes, *(("SET", key, key) for key in keys)))
        store.post([("INCR", b"posted")] * (n % 3))
        between = store.read("EXISTS", b"absent")
        assert await complete(trip(store.reads, *(("GET", key) for key in keys))) == keys
        assert await between == 0

    await asyncio.gather(*map(one, range(60)))
    assert await store.read("GET", b"posted") == b"60"


async def test_an_error_is_raised_only_in_the_procedure_that_it_belongs_to(store):
    await store.write("SET", b"text", "x")

    def recovering():
        try:
            yield store.reads(("GET", b"text"), ("HGETALL", b"text"))
        except ReplyError as error:
            return error.code, (yield store.reads(("GET", b"text")))

    outcomes = asyncio.gather(complete(recovering()), complete(trip(store.reads, ("GET", b"text"))))
    assert await outcomes == [("WRONGTYPE", [b"x"]), [b"x"]]


async def test_a_script_that_redis_has_forgotten_is_sent_again_and_the_rest_is_not(store, redis):
    await store.write("HSET", b"hash", "field", "old")
    for server in redis.primaries:
        server.call("SCRIPT", "FLUSH")
    commands = ("INCR", b"counter"), deletion_if(b"hash", b"field", b"old")
    assert await complete(trip(store.writes, *commands)) == [1, 1]
    assert await store.read("GET", b"counter") == b"1"


async def test_a_procedure_that_fails_does_not_hold_up_those_behind_it(store, caplog):
    await store.open()

    def broken():
        yield store.reads(("GET", b"key"))
        raise KeyError

    advance(broken())
    assert await complete(trip(store.reads, ("GET", b"key"))) == [None]
    assert "a procedure failed" in caplog.text


async def test_steps_go_on_when_their_caller_is_cancelled(store):
    gate, ended = asyncio.Event(), asyncio.Event()

    def writing():
        yield gate.wait()
        yield store.writes(("SET", b"key", "x"))
        ended.set()

    caller = asyncio.create_task(complete(writing()))
    await asyncio.sleep(0)
    caller.cancel()
    gate.set()
    await asyncio.wait_for(ended.wait(), 10)
    assert await store.read("GET", b"key") == b"x"


async def test_work_that_is_cancelled_under_a_procedure_fails_it(store):
    (awaited := asyncio.Future()).cancel()
    with pytest.raises(StoreError, match="cancelled"):
        await complete(trip(lambda: awaited))


async def test_what_is_posted_last_is_written_before_the_store_closes(store, redis):
    async with connected(redis.url, RedisSettings()) as brief:
        await brief.open()
        brief.post([("SET", b"key", "x")])
    assert await store.read("GET", b"key") == b"x"


async def test_a_step_that_cannot_be_taken_fails_its_procedure(store):
    with pytest.raises(TypeError):
        await complete(trip(lambda: "no step"))


async def test_a_trip_fails_only_when_all_of_its_commands_have_run(store, redis):
    await store.write("SET", b"text", "x")
    await store.write("HSET", b"hash", "field", "old")
    for server in redis.primaries:
        server.call("SCRIPT", "FLUSH")
    commands = ("HLEN", b"text"), deletion_if(b"hash", b"field", b"old")
    with pytest.raises(ReplyError, match="WRONGTYPE"):
        await complete(trip(store.writes, *commands))
    assert b"hash" not in redis.keys()  # noqa: SIM118


def test_procedures_that_start_together_go_on_in_groups_and_a_lone_one_does_not_wait():
    order = []

    def procedure(name, *points):
        for point in points:
            yield meeting_point(point)
        order.append(name)
        if name == "failing":
            raise ValueError

    ways = {"a1": [b"a"], "b1": [b"b"], "failing": [], "later": [b"a", b"b"], "a2": [b"a"]}
    start_together([procedure(name, *points) for name, points in ways.items()])
    advance(procedure("lone", b"a"))
    assert order == ["failing", "a1", "a2", "later", "b1", "lone"]
