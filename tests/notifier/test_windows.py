"""The window at each peer, and the queues in Redis of those that wait for it."""

import asyncio
import time

import pytest
from msgspec.structs import replace

from nf.notifier import delivery, resuming, runner, window
from nf.notifier.outbox import Health, PeerQueue, Waiting
from nf.notifier.pace import INITIAL_SIZE, Pace
from nf.sbi.message import NO_CONTENT
from tests.notifier.support import Queues, hang
from tests.support.node import eventually
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology

LONG_BACK_OFF = {"retry_initial": 600, "retry_max": 600, "timeout": 600}


class Gate:
    """Answers no request until it is opened."""

    def __init__(self):
        self._opened = asyncio.Event()
        self.open = self._opened.set

    async def __call__(self, request):
        await self._opened.wait()
        return 204


@pytest.fixture(autouse=True)
def _frequent_listing(monkeypatch):
    monkeypatch.setattr(resuming, "LIST_SECONDS", 0.05)


@pytest.fixture
def patient(monkeypatch):
    """No delivery gives up its place for being slow."""
    monkeypatch.setattr(Pace, "patience", 600)


async def test_all_outboxes_share_one_window(notifier, producer, receiver, store, mark, patient):
    other, receiver.respond = Queues(store, mark, "other"), Gate()
    for each in (producer, other):
        await each.send_to_many(receiver.url, 100)
    async with notifier(other, timeout=600, drop_after=0.001):
        await eventually(lambda: producer.rendered + other.rendered >= 200)
        assert len(await receiver.received(INITIAL_SIZE)) == INITIAL_SIZE
        assert await producer.health(f"{receiver.url}/50") == Health()
        receiver.respond.open()
        await producer.drained()
        await other.drained()
    assert len(receiver.requests) == 200
    assert await producer.outbox.queues() == []


async def test_a_hung_peers_backlog_waits_in_redis(notifier, producer, receiver, monkeypatch):
    monkeypatch.setattr(runner, "_MAX_UNDER_WAY", 300)
    async with Receiver(hang) as stuck, notifier(timeout=600):
        await producer.send_to_many(stuck.url, 1000)
        await eventually(lambda: producer.rendered >= 1000)
        await producer.send(receiver.url)
        await receiver.received(1)
        assert len(stuck.requests) <= 128
        assert producer.rendered < 1200


async def test_a_burst_to_an_idle_peer_makes_no_detour_through_redis(
    notifier, producer, receiver, monkeypatch
):
    monkeypatch.setattr(window, "_FIRST_REPLY_SECONDS", 600)
    monkeypatch.setattr(delivery, "FRESH_SECONDS", 600)
    await producer.send_to_many(receiver.url, 300)
    async with notifier():
        await producer.drained()
    assert (producer.rendered, len(receiver.requests)) == (300, 300)


async def test_a_fresh_change_is_claimed_ahead_of_a_backlog(producer, receiver):
    await producer.send_to_many(receiver.url, 50)
    await asyncio.sleep(0.01)
    await producer.send(receiver.url)
    claims, _ = await producer.outbox.claim(4, 60)
    assert receiver.url in {claim.subscription for claim in claims}


async def test_another_notifier_takes_over_a_queue(notifier, producer, receiver, patient):
    receiver.respond = hang
    await producer.send_to_many(receiver.url, 100)
    async with notifier(timeout=600):
        await eventually(producer.outbox.queues)
        receiver.respond = lambda _: 204
    async with notifier():
        await producer.drained()


async def test_a_queue_is_only_an_index_of_the_outbox(producer, receiver):
    outbox, queue = producer.outbox, PeerQueue("peer", Waiting.FIRST_ATTEMPT)
    await producer.send_to_many(receiver.url, 3)
    (due, ended, waiting), _ = await outbox.claim(3, 60)
    for claim, seconds in ((ended, 600), (waiting, 600), (due, 0)):
        await outbox.release(claim, seconds, None, queue)
    await outbox.forget(ended.subscription)
    assert [claim.subscription for claim in (await outbox.claim(9, 60))[0]] == [due.subscription]
    claims, left = await outbox.claim_queued(queue, 9, 60)
    assert ([claim.subscription for claim in claims], left) == ([waiting.subscription], 0)


async def test_what_has_waited_is_rendered_again(
    notifier, producer, receiver, monkeypatch, patient
):
    monkeypatch.setattr(delivery, "FRESH_SECONDS", 0)
    receiver.respond = Gate()
    await producer.send_to_many(receiver.url, INITIAL_SIZE)
    async with notifier(timeout=600):
        await receiver.received(INITIAL_SIZE)
        rendered = producer.rendered
        await producer.send(receiver.url, b"old")
        await eventually(lambda: producer.rendered > rendered)
        producer.waiting[receiver.url] = [b"new"]
        receiver.respond.open()
        await producer.drained()
    assert [request.body for request in receiver.requests[INITIAL_SIZE:]] == [b"new"]


@pytest.mark.parametrize(
    "trouble", [hang, lambda _: 500, lambda _: 503], ids=["hang", "500", "503"]
)
async def test_bad_subscribers_do_not_starve_their_neighbour(notifier, producer, receiver, trouble):
    receiver.respond = lambda request: 204 if request.path == "/good" else trouble(request)
    await producer.send_to_many(receiver.url, 12)
    async with notifier(timeout=600):
        await receiver.received(INITIAL_SIZE)
        await producer.send(f"{receiver.url}/good")
        await eventually(lambda: not producer.waiting[f"{receiver.url}/good"])
        await receiver.stop()


async def test_one_success_ends_the_back_offs_at_a_peer(notifier, producer, receiver, store, mark):
    other = Queues(store, mark, "other")
    await receiver.stop()
    async with notifier(other, **LONG_BACK_OFF):
        await producer.send_to_many(receiver.url, 5)
        for number in range(5):
            await producer.failure(f"{receiver.url}/{number}")
        await receiver.start()
        await other.send(receiver.url)
        await producer.drained()


@pytest.mark.parametrize(("answer", "tries"), [(500, 2), ((503, b"", {"retry-after": "600"}), 1)])
async def test_a_subscribers_own_back_off_holds(notifier, producer, receiver, answer, tries):
    receiver.respond = lambda request: answer if request.path == "/bad" else 204
    async with notifier(**LONG_BACK_OFF):
        await producer.send(f"{receiver.url}/bad")
        for _ in range(10):
            await producer.send(receiver.url)
            await asyncio.sleep(0.04)
    assert sum(request.path == "/bad" for request in receiver.requests) <= tries


async def test_a_delivery_may_bring_its_own_way_of_sending(notifier, producer, receiver):
    sent, prepare = [], producer.prepare

    async def send(delivery):
        sent.append(delivery.uri)
        return NO_CONTENT

    async def prepare_with_send(subscription):
        return replace(await prepare(subscription), send=send)

    producer.prepare = prepare_with_send
    async with notifier():
        await producer.send(receiver.url)
        await producer.drained()
    assert (sent, receiver.connections) == ([receiver.url], 0)


def test_a_peer_is_a_scheme_host_and_port():
    assert window.peer_of("http://smf.test/a") == window.peer_of("http://smf.test:80/b?c")
    others = ("http://smf.test", "https://smf.test:80", "http://smf.test:81", "urn:x")
    assert len(set(map(window.peer_of, others))) == 4


class Limited:
    """Serves 300 requests a second. It queues the rest, or refuses them with a status."""

    def __init__(self, refusal):
        self._refusal, self._free_at = refusal, 0

    async def __call__(self, request):
        now = time.monotonic()
        if self._refusal and self._free_at > now + 0.1:
            return self._refusal
        self._free_at = max(self._free_at, now) + 1 / 300
        return await asyncio.sleep(0 if self._refusal else self._free_at - now, 204)


@pytest.mark.slow
@pytest.mark.parametrize("refusal", [None, 429, 503])
async def test_a_backlog_leaves_a_busy_peer_room_for_calls(notifier, producer, receiver, refusal):
    limited, calls = Limited(refusal), []
    receiver.respond = limited
    await producer.send_to_many(receiver.url, 2000)
    async with notifier(retry_initial=0.5, retry_max=60), asyncio.timeout(120):
        while await producer.backlog():
            calls.append(await limited(None))
            await asyncio.sleep(0.02)
    assert calls.count(204) > 0.95 * len(calls)
    assert len(receiver.requests) <= (2100 if refusal else 2000)
