"""Real processes under random changes, killed notifiers and receiver outages."""

import asyncio
import contextlib
import random

import pytest

from tests.pfd.support import create, data, fetch_all, replay, settled, subscribe
from tests.support.bindings import patch
from tests.support.node import client, eventually
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

QUICK = {
    "NF_NOTIFIER__LEASE": "1",
    "NF_NOTIFIER__RETRY_INITIAL": "0.05",
    "NF_NOTIFIER__RETRY_MAX": "0.2",
}
NAMES = [f"app{n}" for n in range(6)]


async def test_every_subscribers_copy_ends_equal_to_the_store(spawn, redis, store):
    chance, jitter = random.Random(551), random.Random(122)
    holding = asyncio.Event()
    held = []

    def start(*arguments):
        return asyncio.to_thread(spawn, *arguments, "--redis-url", redis.url, env=QUICK)

    async def respond(request):
        """Whatever it answers, it has applied the notification."""
        if holding.is_set():
            held.append(request)
            await asyncio.Event().wait()
        await asyncio.sleep(jitter.uniform(0, 0.02))
        return 500 if jitter.random() < 0.2 else 204

    server, *notifiers = await asyncio.gather(
        start("serve", "--workers", "2", "--no-notifier"), start("notifier"), start("notifier")
    )
    async with contextlib.AsyncExitStack() as stack:
        https = [await stack.enter_async_context(client(server.url)) for _ in range(4)]
        subscribers = []
        for features, watched in [(f, w) for f in "01" for w in (None, None, NAMES[:3])]:
            receiver = await stack.enter_async_context(Receiver(respond))
            members = {"applicationIds": watched} if watched else {}
            await subscribe(https[0], receiver.url, features, **members)
            subscribers.append((receiver, watched or NAMES))
        transactions = {}

        async def change():
            http, name = chance.choice(https), chance.choice(NAMES)
            urls = {pfd_id: chance.choice("xy") for pfd_id in chance.sample("pqrs", 2)}
            if name not in transactions:
                transactions[name] = await create(http, data(name, **urls))
            elif (roll := chance.random()) < 0.15:
                (await http.delete(transactions.pop(name))).raise_for_status()
            else:
                url, body = f"{transactions[name]}/applications/{name}", data(name, **urls)
                sent = patch(http, url, body) if roll < 0.6 else http.put(url, json=body)
                (await sent).raise_for_status()
            await asyncio.sleep(chance.uniform(0, 0.01))

        for victims in ([0], [1], [0, 1]):
            absent = [receiver for receiver, _ in chance.sample(subscribers, 2)]
            for receiver in absent:
                await receiver.stop()
            for _ in range(25):
                await change()
            held.clear()
            holding.set()
            while not held:
                await change()
            for victim in victims:
                notifiers[victim].kill()
            holding.clear()
            for receiver in absent:
                await receiver.start()
            for _ in range(15):
                await change()
            for victim in victims:
                notifiers[victim] = await start("notifier")

        await settled(store)
        truth = await fetch_all(https[0])
        assert truth
        for receiver, watched in subscribers:
            assert replay(receiver.requests) == {n: truth[n] for n in truth if n in watched}
        partial = [any(b"partialFlag" in r.body for r in s.requests) for s, _ in subscribers]
        assert partial == [False] * 3 + [True] * 3
        await eventually(lambda: notifiers[0].metric("nf_notifier_backlog") == 0)
