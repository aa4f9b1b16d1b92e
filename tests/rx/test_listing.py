"""The list of a UE's sessions lasts as long as they do, and stays short."""

import asyncio
import time

from loadtest.rx.messages import AAR, aar, termination, voice
from nf.events.model import Ue
from nf.rx.model import Route
from nf.rx.store.keys import ATTEMPTS_OF_UE, OF_UE, ROUTES, name_for
from nf.rx.store.routes import Routes, routes_of
from nf.store.steps import complete
from tests.support import rx
from tests.support.bindings import SUPI
from tests.support.calls import again
from tests.support.n5 import N5Pcf
from tests.support.node import eventually

UE = Ue(SUPI)
LIST = OF_UE + name_for(UE.supi.encode())
ATTEMPTS = ATTEMPTS_OF_UE + name_for(UE.supi.encode())


async def listed_for(store):
    return list((await routes_of(store, SUPI)).values())


async def opened(routes, session, age=0):
    route = Route(b"pcf", b"", b"af", ue=UE, session_id=session, opened=int(time.time()) - age)
    await complete(routes.propose(name_for(session), route))
    routes.by_ue.list_session(name_for(session), UE)
    return route


async def test_the_list_outlives_a_session_that_is_renewed_late_in_its_life(store):
    routes = Routes(store, 1000)
    route = await opened(routes, b"old", age=900)
    lives = [await store.write("TTL", key) for key in (LIST, ROUTES + name_for(b"old"))]
    assert lives[0] >= lives[1] > 1000
    await store.write("EXPIRE", LIST, 100)
    routes.by_ue.keep_listed(name_for(b"old"), route, retransmitted=False)
    assert await store.write("TTL", LIST) > 1000


async def test_sessions_that_never_end_do_not_pile_up_in_the_list(store):
    routes = Routes(store, 1000)
    for number in range(400):
        await opened(routes, b"%d" % number)
    assert await store.write("LLEN", LIST) < 100
    listed = [int(route.session_id) for route in await listed_for(store)]
    assert listed == list(range(399, 367, -1))


async def test_a_session_is_listed_although_its_first_request_went_unanswered(core, store):
    answering = asyncio.Event()

    async def respond(_):
        await answering.wait()
        return 2001

    pcf = await core.pcf(respond=respond)
    node = await core.replica(timeout=0.3)
    await rx.bind(node.http, supi=SUPI)
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("late", rx.UE))).result == 3002
    answering.set()
    listed = await eventually(lambda: listed_for(store))
    assert ([route.session_id for route in listed], len(pcf.requests(AAR))) == ([b"late"], 1)


async def test_in_redirect_mode_the_list_outlives_a_translated_session(core, store):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True, mode="redirect", session_lifetime=86400)
        await pcf.bind(node.http, dnn="ims", supi=SUPI)
        assert (await (await core.pcscf(node)).ask(aar("call", rx.UE, voice()))).result == 2001
        await eventually(lambda: store.read("EXISTS", LIST))
        assert await store.read("TTL", LIST) > 86400


async def test_a_translated_session_is_listed_although_its_pcf_was_late(core, store):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True, timeout=0.3)
        await pcf.bind(node.http, dnn="ims", supi=SUPI)
        answering = asyncio.Event()

        async def late(_):
            await answering.wait()

        pcf.interfere = late
        assert (await (await core.pcscf(node)).ask(aar("late", rx.UE, voice()))).result == 3002
        answering.set()
        assert len(await eventually(lambda: listed_for(store))) == 1


async def test_unanswered_attempts_do_not_displace_a_session(core, store):
    answering = asyncio.Event()

    async def respond(_):
        await answering.wait()
        return 2001

    await core.pcf(respond=respond)
    node = await core.replica(timeout=1)
    await rx.bind(node.http, supi=SUPI)
    pcscf = await core.pcscf(node)
    answering.set()
    assert (await pcscf.ask(aar("live", rx.UE))).result == 2001
    answering.clear()
    answers = await asyncio.gather(*(pcscf.ask(aar(f"try{n}", rx.UE)) for n in range(40)))
    assert {answer.result for answer in answers} == {3002}
    answering.set()
    assert (await pcscf.ask(aar("live", rx.UE))).result == 2001
    listed = [route.session_id for route in await listed_for(store)]
    assert (len(listed), b"live" in listed) == (32, True)


async def test_neither_expired_attempts_nor_copies_keep_a_late_session_off_the_list(store):
    routes = Routes(store, 1000)
    for number in range(40):
        routes.by_ue.list_attempt(name_for(b"expired %d" % number), UE)
    route = Route(b"pcf", b"", b"af", ue=UE, session_id=b"late", opened=int(time.time()) - 900)
    await complete(routes.propose(name_for(b"late"), route))
    for session in (b"late", *[b"copied"] * 40):
        routes.by_ue.list_attempt(name_for(session), UE)
    await store.write("EXPIRE", ATTEMPTS, 100)
    routes.by_ue.keep_listed(name_for(b"late"), route, retransmitted=False)
    assert await store.write("TTL", ATTEMPTS) > 1000
    assert await store.write("LLEN", ATTEMPTS) == 32
    assert await listed_for(store) == [route]


async def test_an_attempt_that_has_ended_leaves_no_key(store):
    routes = Routes(store, 1000)
    for end, of in (routes.forget, Route(b"pcf", b"", b"af", ue=UE)), (routes.by_ue.unlist, UE):
        routes.by_ue.list_attempt(name_for(b"late"), UE)
        assert await store.write("EXISTS", ATTEMPTS)
        end(name_for(b"late"), of)
        assert not await store.write("EXISTS", ATTEMPTS)


async def test_a_session_is_listed_if_only_the_copy_of_its_first_request_succeeds(core, store):
    arrived, copied = asyncio.Event(), asyncio.Event()

    async def respond(_):
        if arrived.is_set():
            return 2001
        arrived.set()
        await copied.wait()
        return 3004

    await core.pcf(respond=respond)
    node = await core.replica()
    await rx.bind(node.http, supi=SUPI)
    one, other = await core.pcscf(node), await core.pcscf(await core.replica())
    original = asyncio.create_task(one.ask(request := aar("call", rx.UE)))
    await arrived.wait()
    assert (await other.ask(again(request))).result == 2001
    copied.set()
    assert (await original).result == 3004
    listed = await eventually(lambda: listed_for(store))
    assert [route.session_id for route in listed] == [b"call"]


async def test_a_copy_that_arrives_after_the_end_of_its_session_is_not_listed(core, store):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http, dnn="ims", supi=SUPI)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(request := aar("ended", rx.UE, voice()))).result == 2001
        assert (await pcscf.ask(termination("ended"))).result == 2001
        assert (await pcscf.ask(again(request))).result == 5002
        assert (await pcscf.ask(request := aar("live", rx.UE, voice()))).result == 2001
        assert (await pcscf.ask(again(request))).result == 2001
        await eventually(lambda: store.write("LREM", ATTEMPTS, 0, name_for(b"live")))
        assert not await store.read("EXISTS", ATTEMPTS)
