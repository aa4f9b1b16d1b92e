"""The application sessions of one loop tick share a script, and each must get its own result."""

import asyncio

import pytest

from nf.rx.model import Proof, Translation
from nf.rx.store.app_sessions import AppSessions
from nf.rx.store.keys import APP_SESSIONS, EXPIRIES, PROOFS, UNCHECKED, name_for
from nf.store.errors import StoreError

pytestmark = pytest.mark.any_topology


def session(number, secret="ours"):
    return Translation(b"s", b"af", b"realm", secret, {}, [], [], uri=f"http://pcf/{number}")


def proof(number):
    return Proof("http://nf/ours", number, {})


def add(stored, number):
    row = session(number).uri, proof(number), 600
    adding = (
        stored.add_with(lambda: asyncio.sleep(0), *row, 600) if number % 2 else stored.add(*row)
    )
    return asyncio.ensure_future(adding)


async def test_many_sessions_at_once_are_each_treated_by_their_own_state(store):
    stored, numbers = AppSessions(store), range(600)
    await asyncio.gather(*(add(stored, n) for n in numbers))
    assert await store.read("ZCARD", UNCHECKED) == 600
    ending = [session(n, "another's" if n % 3 else "ours") for n in numbers]
    await asyncio.gather(*map(stored.end, ending))

    live = await asyncio.gather(*(stored.live(session(n)) for n in numbers))
    assert [each and each.proof for each in live] == [proof(n) if n % 3 else None for n in numbers]
    renewed = await asyncio.gather(*(stored.renew(session(n), 600) for n in numbers))
    assert list(map(bool, renewed)) == [bool(n % 3) for n in numbers]
    names = [name_for(session(n).uri.encode()).decode() for n in numbers]
    ended = await asyncio.gather(*map(stored.ended, names))
    assert [each[1].proof for each in ended if each] == [proof(n) for n in numbers[::3]]
    claims, _ = await stored.outbox.claim(256, 600)
    assert sorted(claim.subscription for claim in claims) == sorted(names[::3])

    await asyncio.gather(*map(stored.remove, ending))
    sizes = ("HLEN", APP_SESSIONS), ("HLEN", PROOFS), ("ZCARD", EXPIRIES)
    assert [await store.read(*size) for size in sizes] == [400] * 3
    assert not any([await store.read("EXISTS", key) for key in stored.outbox.keys])


async def test_one_that_stops_waiting_harms_no_other(store):
    stored = AppSessions(store)
    first, second = add(stored, 0), add(stored, 2)
    await asyncio.sleep(0)
    first.cancel()
    await second
    assert await stored.live(session(2))


async def test_a_failure_reaches_each_of_a_batch(store):
    await store.write("SET", APP_SESSIONS, "no hash")
    stored = AppSessions(store)
    outcomes = await asyncio.gather(add(stored, 0), add(stored, 2), return_exceptions=True)
    assert [isinstance(each, StoreError) for each in outcomes] == [True, True]
