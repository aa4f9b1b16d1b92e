"""A producer for the notifier's tests, which needs no service."""

import asyncio
from collections import defaultdict

from nf.notifier.outbox import Outbox
from nf.notifier.producer import Delivery
from tests.support.node import eventually


class Queues:
    """A list of messages for each subscription, whose id is its URI."""

    def __init__(self, store, mark, name="test"):
        self.outbox = Outbox(store, name)
        self.waiting = defaultdict(list)
        self.rendered = 0
        self._store = store
        self._mark = mark

    async def send(self, uri, *messages):
        self.waiting[uri] += messages or [b"1"]
        await self._store.run(self._mark, self.outbox.keys, [uri])

    async def send_to_many(self, url, count):
        for start in range(0, count, 500):
            numbers = range(start, min(count, start + 500))
            await asyncio.gather(*(self.send(f"{url}/{number}") for number in numbers))

    async def backlog(self):
        return (await self.outbox.backlog())[0]

    async def health(self, uri):
        return (await self.outbox.delivery_states([uri]))[0].health

    async def failure(self, uri):
        async def error():
            return (await self.health(uri)).error

        return await eventually(error)

    async def drained(self):
        async def empty():
            return (await self.outbox.backlog())[0] == 0

        await eventually(empty)

    async def prepare(self, subscription):
        self.rendered += 1
        queue = self.waiting.get(subscription)
        return Delivery(subscription, queue[0]) if queue else None

    async def acknowledge(self, subscription, delivery, reply):
        self.waiting[subscription].remove(delivery.body)
        return bool(self.waiting[subscription])

    async def drop(self, subscription):
        del self.waiting[subscription]


def hang(request):
    return asyncio.Event().wait()
