"""A worker spares the look for subscribers only for a UE that has none."""

import asyncio

import pytest

from nf.bsf.rules import terms
from nf.bsf.rules.record import Record, digest, packed, token
from nf.bsf.store import watched
from nf.bsf.store.keys import RECHECKS
from nf.bsf.store.subscriptions import SubscriptionStore
from nf.store.backup.restoring import beginning_restore, end_restore
from tests.bsf.procedures.test_subscriptions import heard, subscription
from tests.support.bindings import SUBSCRIPTIONS, SUPI, create, register
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

OTHER, NOBODY = "imsi-001010000000002", "imsi-001010000000099"


@pytest.fixture(autouse=True)
def _slow_traffic(monkeypatch):
    """A test is slower than real traffic, which keeps a worker's knowledge fresh."""
    monkeypatch.setattr(watched, "CACHE_SECONDS", 0.3)
    monkeypatch.setattr(watched, "_ASK_AGAIN_SECONDS", 0.05)
    monkeypatch.setattr(watched, "_OLDER_RELEASE_SECONDS", 0.05)


def excludes(ues, supi):
    names = map(digest, [terms.ipv4("10.45.0.2"), terms.supi(supi)])
    return ues.excludes(Record(b"{}", packed(names), 0))


def spares_only(ues, spared, *watching):
    """Waits until the worker spares one UE, and checks at that moment that it spares no other."""

    def check():
        assert not any(excludes(ues, supi) for supi in watching)
        return excludes(ues, spared)

    return eventually(check)


async def test_another_ues_changes_need_no_look(serve, redis, receiver, monkeypatch):
    def looks():
        stats = (server.call("INFO", "commandstats") for server in redis.primaries)
        return [line for text in stats for line in text.split() if b"cmdstat_hkeys" in line]

    node = await serve(jobs=False, notifier={"enabled": False})
    await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    monkeypatch.setattr(watched, "CACHE_SECONDS", 60)
    ues = node.app.services.bsf.subscriptions.stored.watched
    await spares_only(ues, OTHER, SUPI)
    before = looks()
    await node.http.delete(await register(node.http, supi=OTHER))
    await asyncio.sleep(0.1)
    assert looks() == before
    await register(node.http)
    assert looks() != before


async def test_old_new_and_moved_subscriptions_are_heeded_by_another_replica(
    serve, store, receiver
):
    # Without jobs no recheck makes up for a change that its worker fails to report.
    first, second = await serve(jobs=False), await serve(jobs=False)
    ues = second.app.services.bsf.subscriptions.stored.watched
    await create(first.http, SUBSCRIPTIONS, subscription(receiver))
    await store.write("DEL", RECHECKS)
    await spares_only(ues, OTHER, SUPI)
    path = await create(first.http, SUBSCRIPTIONS, subscription(receiver, supi=OTHER))
    await spares_only(ues, NOBODY, SUPI, OTHER)
    assert (await first.http.put(path, json=subscription(receiver, supi=NOBODY))).status_code == 200
    await second.http.delete(await register(second.http, supi=NOBODY))
    await eventually(lambda: heard(receiver) == ["+2", "-2"])


async def test_a_subscription_is_heeded_though_its_recheck_ended_before_it_was_saved(
    serve, store, receiver, monkeypatch
):
    save, ues = SubscriptionStore.save, SubscriptionStore(store).watched

    async def save_late(*arguments, **options):
        await store.write("DEL", RECHECKS)
        await spares_only(ues, SUPI)
        return await save(*arguments, **options)

    monkeypatch.setattr(SubscriptionStore, "save", save_late)
    await create((await serve(jobs=False)).http, SUBSCRIPTIONS, subscription(receiver))
    await spares_only(ues, NOBODY, SUPI)


async def test_nobody_is_spared_for_a_while_after_a_recheck_of_an_older_release(store, monkeypatch):
    monkeypatch.setattr(watched, "_OLDER_RELEASE_SECONDS", 600)
    ues = SubscriptionStore(store).watched
    await store.write("HSET", RECHECKS, "name", token())
    assert not excludes(ues, NOBODY)
    await store.write("DEL", RECHECKS)
    for _ in range(8):
        await asyncio.sleep(0.05)
        assert not excludes(ues, NOBODY)


async def test_a_recheck_keeps_its_supis_when_it_gets_a_new_version(store):
    stored = SubscriptionStore(store)
    for supi in (SUPI, "", *[OTHER] * 9, ""):
        await stored.add_recheck(b"name", supi)
    await spares_only(stored.watched, NOBODY, SUPI, OTHER)


@pytest.mark.parametrize("doubt", ["older release", "many moves", "many rechecks", "many in all"])
async def test_in_doubt_no_ue_is_spared_and_the_subscriptions_are_read_again(
    serve, store, receiver, monkeypatch, doubt
):
    stored = SubscriptionStore(store)
    await spares_only(stored.watched, SUPI)
    await create((await serve(jobs=False)).http, SUBSCRIPTIONS, subscription(receiver))
    await store.write("DEL", RECHECKS)
    with monkeypatch.context() as limits:
        if doubt == "older release":
            await store.write("HSET", RECHECKS, "name", token())
            await stored.add_recheck(b"name", OTHER)
        elif doubt == "many in all":
            limits.setattr(watched, "MAX_SUBSCRIPTIONS", 0)
        else:
            for n in range(watched.MAX_RECHECKS + 1):
                await stored.add_recheck(b"%d" % (n * (doubt == "many rechecks")), f"imsi-{n}")
        for _ in range(8):
            assert not excludes(stored.watched, NOBODY)
            await asyncio.sleep(0.03)
        # The last reading is then behind this one.
        await store.read("EXISTS", RECHECKS)
    await store.write("DEL", RECHECKS)
    await spares_only(stored.watched, NOBODY, SUPI)


@pytest.mark.parametrize("event", ["gap", "failover", "restore"])
async def test_they_are_read_again_when_a_recheck_may_have_been_missed(
    serve, store, receiver, monkeypatch, event
):
    first, second = await serve(jobs=False), await serve(jobs=False)
    ues = second.app.services.bsf.subscriptions.stored.watched
    await spares_only(ues, SUPI)
    await create(first.http, SUBSCRIPTIONS, subscription(receiver))
    await store.write("DEL", RECHECKS)
    if event == "gap":
        monkeypatch.setattr(watched, "_GAP_SECONDS", watched.CACHE_SECONDS)
    elif event == "failover":
        second.app.store.note_disruption()
    else:
        async with beginning_restore(store, in_use=False):
            await eventually(lambda: second.app.store.disruptions)
        await end_restore(store)
    await spares_only(ues, NOBODY, SUPI)
