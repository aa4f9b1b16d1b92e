"""The removals of routes that are repeated after a disruption of the store."""

import asyncio

from nf.base.clock import time
from nf.ops.component import running
from nf.rx.model import Route
from nf.rx.store import removals
from nf.rx.store.keys import ROUTES, name_for
from nf.rx.store.routes import Routes, read_route
from nf.store.steps import complete
from nf.store.usability import RESTORING_KEY
from tests.support.node import eventually


async def disrupt_until_removed(store, routes, undone):
    async def is_removed():
        store.note_disruption()
        return not await read_route(store, undone)

    async with running([routes.jobs[1]]):
        await eventually(is_removed)
        await store.held.finish(30)


async def test_a_later_session_stays_though_its_replicas_clock_is_behind(store):
    store.held.is_open = True
    routes, began = Routes(store, 600), time() - 1
    ended, later = (Route(b"pcf", b"", b"af", nonce=nonce, began=began) for nonce in (1, 2))
    reused, undone = name_for(b"reused"), name_for(b"undone")
    for name, left in ((reused, later), (undone, ended)):
        routes.forget(name, ended)
        await complete(routes.put(name, left))
    await disrupt_until_removed(store, routes, undone)
    assert await read_route(store, reused) == later


async def test_a_route_that_a_restore_has_brought_back_stays(store, redis):
    store.held.is_open = True
    routes, route = Routes(store, 600), Route(b"pcf", b"", b"af", began=time() - 1)
    restored, undone = name_for(b"restored"), name_for(b"undone")
    routes.forget(restored, route)
    await complete(routes.put(restored, route))
    redis.primaries[0].call("SET", RESTORING_KEY, 1)
    began = await eventually(lambda: store.restored_at)
    redis.primaries[0].call("DEL", RESTORING_KEY)
    await eventually(lambda: store.restored_at > began)
    routes.forget(undone, route)
    await complete(routes.put(undone, route))
    await disrupt_until_removed(store, routes, undone)
    assert await read_route(store, restored) == route


async def test_further_disruptions_do_not_pile_up_work(store, monkeypatch):
    monkeypatch.setattr(removals, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(removals, "_BATCH", 2)
    store.held.is_open = True
    asked, is_back = [], asyncio.Event()

    async def remove(key, *_):
        asked.append(key)
        await is_back.wait()

    repeater = removals.Removals(store, remove)
    for key in (keys := [ROUTES + b"%d" % number for number in range(6)]):
        await store.write("SET", key, 1)
        repeater.note((key, time(), 0))
    async with running([repeater.repeat_after_disruptions]):
        await eventually(lambda: store.note_disruption() or asked)
        for _ in range(10):
            store.note_disruption()
            await store.read("EXISTS", ROUTES)
        waiting = len(asked)
        is_back.set()
        assert waiting <= 2
        await eventually(lambda: all(asked.count(key) == 2 for key in keys))
