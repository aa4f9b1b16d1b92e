"""Large changes are all or nothing too, and the operator is told what really happened."""

import asyncio

import pytest

from loadtest.relay import Relay
from loadtest.stores import Deployment
from nf.base.errors import UnavailableError, UserError
from nf.pfd.store import commits
from nf.pfd.store.applications import PfdStore
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from tests.pfd.support import create, data, fetch_all, provision, replay, settled, subscribe

pytestmark = pytest.mark.any_topology


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(commits, "STEP_APPLICATIONS", 10)


@pytest.fixture
def between_steps(monkeypatch, store):
    """`between_steps(6, work)` awaits `work()` before that step, in the first attempt only."""

    def arrange(number, work):
        run, pending = store.run, [work]

        async def interrupted(script, keys, args=(), **options):
            if script is commits.STAGE and args[0] == number and pending:
                await pending.pop()()
            return await run(script, keys, args, **options)

        monkeypatch.setattr(store, "run", interrupted)

    return arrange


def many(url, count=50):
    return {f"app{n}": {"p": url} for n in range(count)}


async def urls(store):
    return {name: e.pfds[0].urls[0] for name, e in (await PfdStore(store).everything()).items()}


def leftovers(redis):
    return [k for k in redis.keys() if b":commit:" in k and b"outcome" not in k]  # noqa: SIM118


async def test_nothing_shows_until_all_does(node, store, redis, receiver, between_steps):
    await subscribe(node.http, receiver.url, "1")
    await subscribe(node.http, f"{receiver.url}/named", applicationIds=["other"])
    await provision(store, many("old"))
    await settled(store)
    seen = []

    async def look():
        seen.append(set((await urls(store)).values()))

    between_steps(7, look)
    await provision(store, many("new", 40), prune=True)
    assert seen == [{"old"}]
    assert await urls(store) == dict.fromkeys(many("new", 40), "new")
    await settled(store)
    assert replay(receiver.requests) == await fetch_all(node.http)
    assert {request.path for request in receiver.requests} == {"/"}
    assert leftovers(redis) == []
    assert await store.read("TTL", b"nf:{pfd}:applications") == -1


@pytest.mark.parametrize("step", [1, 2, 3, 6])
async def test_what_an_af_changes_meanwhile_is_kept(node, store, receiver, between_steps, step):
    await subscribe(node.http, receiver.url, "1")
    doomed = await create(node.http, data("doomed"))

    async def change():
        await create(node.http, data("new", p="af"))
        await node.http.delete(doomed)
        await settled(store)

    between_steps(step, change)
    await provision(store, many("file"))
    assert await urls(store) == dict.fromkeys(many(""), "file") | {"new": "af"}
    await settled(store)
    assert replay(receiver.requests) == await fetch_all(node.http)


@pytest.mark.parametrize("step", [1, 6])
async def test_an_application_that_an_af_takes_meanwhile_stops_it(node, store, between_steps, step):
    between_steps(step, lambda: create(node.http, data("app3", p="af")))
    with pytest.raises(UserError, match="belongs to AF"):
        await provision(store, many("file"))
    assert await urls(store) == {"app3": "af"}


async def test_overtaken_revisions_are_reserved_anew(node, store, receiver, between_steps):
    await subscribe(node.http, receiver.url)

    async def overtake():
        await asyncio.sleep(0.7)
        await create(node.http, data("late"))
        await settled(store)

    between_steps(6, overtake)
    await provision(store, many("file"))
    await settled(store)
    assert len(replay(receiver.requests)) == 51


async def test_copies_that_were_lost_are_not_put_in_place(store, redis, between_steps):
    await provision(store, {"kept": {"p": "old"}})

    async def lose():
        await store.write("DEL", *leftovers(redis))

    between_steps(6, lose)
    await provision(store, many("file"))
    assert len(await urls(store)) == 51


async def test_the_limit_holds(store, redis):
    with pytest.raises(UserError, match="max_applications"):
        await provision(store, many("file"), limit=49)
    assert (await urls(store), leftovers(redis)) == ({}, [])


async def test_removals_are_forgotten_after_a_large_prune(store, monkeypatch):
    monkeypatch.setattr(commits, "STEP_APPLICATIONS", 500)
    await provision(store, many("file", 2600))
    await provision(store, {}, prune=True)
    assert await store.read("ZCARD", b"nf:{pfd}:revisions") == 256


@pytest.mark.parametrize(
    ("stored", "read"), [("a\u3000b", "a b"), ("cafe\u0301", "caf\xe9"), ("\ufa19", "\u795e")]
)
async def test_an_id_that_reading_has_tidied_names_the_stored_application(store, stored, read):
    await provision(store, {stored: {"p": "old"}})
    await provision(store, {read: {"p": "new"}}, prune=True)
    assert list(await urls(store)) == [stored]


async def test_a_full_store_can_be_pruned():
    with Deployment("single") as redis:
        async with connected(redis.url, RedisSettings()) as store:
            await provision(store, many("file"))
            redis.servers[0].call("CONFIG", "SET", "maxmemory", 1)
            with pytest.raises(UnavailableError, match=r"nothing was changed: .* full"):
                await provision(store, many("other"))
            await provision(store, {}, prune=True)
            assert await urls(store) == {}


async def test_a_change_that_fits_needs_no_room_for_a_second_catalogue(monkeypatch):
    monkeypatch.setattr(commits, "STEP_APPLICATIONS", 500)
    with Deployment("single") as redis:
        server = redis.servers[0]
        async with connected(redis.url, RedisSettings()) as store:
            await provision(store, {f"a{n}": {"p": "x" * 1000} for n in range(8000)})
            used = int(server.call("INFO", "memory").split(b"used_memory:")[1].split()[0])
            server.call("CONFIG", "SET", "maxmemory", int(used * 1.3))
            await provision(store, {f"b{n}": {"p": "x"} for n in range(600)})
            assert await PfdStore(store).count() == 8600


@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.parametrize("arrives", [True, False], ids=["reply lost", "command lost"])
async def test_a_commit_without_an_answer_is_followed_up(monkeypatch, count, arrives):
    async def cut(script, keys, args=(), **options):
        """Cuts the connection at the commit, and lets a copy of it arrive after the follow-up."""
        if script in (commits.COMMIT, commits.SWAP):
            sent.append((script, keys, args))
            if arrives:
                await direct.run(script, keys, args)
            relay.forget_connections()
        reply = await run(script, keys, args, **options)
        if script is commits.OUTCOME:
            late.append(await direct.run(*sent.pop()))
        return reply

    sent, late = [], []
    with Deployment("single") as redis:
        async with (
            Relay(redis.servers[0].port) as relay,
            connected(redis.url, RedisSettings()) as direct,
            connected(f"redis://127.0.0.1:{relay.port}", RedisSettings(timeout=0.5)) as store,
        ):
            # A connection can be cut only once it is open, and writes have one of their own.
            await store.write("DEL", b"nothing")
            run = store.run
            monkeypatch.setattr(store, "run", cut)
            if arrives:
                await provision(store, many("file", count))
            else:
                with pytest.raises(UnavailableError, match="nothing was changed"):
                    await provision(store, many("file", count))
            assert (len(await urls(direct)), late) == (count * arrives, [b"conflict"])
