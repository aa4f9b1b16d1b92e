"""The notifier with a producer of its own, which shows that it needs no service."""

import asyncio
import time

import pytest

from nf.notifier import runner
from nf.notifier.outbox import Health
from nf.notifier.poster import MAX_REDIRECTS
from tests.notifier.support import hang
from tests.support.node import eventually, metric
from tests.support.receiver import Receiver

pytestmark = pytest.mark.any_topology


def attempts(outcome):
    return metric("nf_notifier_attempts_total", service="test", outcome=outcome)


async def test_two_notifiers_deliver_once_and_in_order(notifier, producer, receiver):
    messages = [b"%d" % number for number in range(20)]
    async with notifier(), notifier():
        for message in messages:
            for path in "abc":
                await producer.send(f"{receiver.url}/{path}", message)
        await producer.drained()
    for path in "abc":
        assert [r.body for r in receiver.requests if r.path == f"/{path}"] == messages
    assert receiver.connections <= 2


async def test_a_change_wakes_the_notifier_without_polling(
    notifier, producer, receiver, monkeypatch
):
    monkeypatch.setattr(runner, "POLL_SECONDS", 600)
    async with notifier():
        for _ in range(3):
            await asyncio.sleep(0.2)
            await producer.send(receiver.url)
            await producer.drained()
    assert len(receiver.requests) == 3


async def test_a_retry_and_a_further_message_need_no_polling(
    notifier, producer, receiver, monkeypatch
):
    monkeypatch.setattr(runner, "POLL_SECONDS", 600)
    statuses = iter([500, 204, 204])
    receiver.respond = lambda _: next(statuses)
    await producer.send(receiver.url, b"1", b"2")
    async with notifier(lease=600):
        await producer.drained()
    assert [request.body for request in receiver.requests] == [b"1", b"1", b"2"]


async def test_a_notifier_at_its_concurrency_goes_on_when_a_delivery_ends(
    notifier, producer, receiver, monkeypatch
):
    monkeypatch.setattr(runner, "POLL_SECONDS", 600)
    monkeypatch.setattr(runner, "_SLOW_SECONDS", 600)
    await producer.send_to_many(receiver.url, 5)
    async with notifier(concurrency=1, lease=600):
        await producer.drained()
    assert len(receiver.requests) == 5


async def test_the_metrics_follow_a_backlog_to_its_delivery(notifier, producer, receiver):
    def gauges():
        names = ("nf_notifier_backlog", "nf_notifier_oldest_age_seconds")
        return [metric(name, service="test") for name in names]

    before = attempts("delivered"), attempts("rejected")
    waited = metric("nf_notifier_latency_seconds_sum", service="test")
    await producer.send(receiver.url)
    await asyncio.sleep(0.1)
    await runner.refresh_gauges([producer])
    assert gauges()[0] == 1
    assert gauges()[1] >= 0.09
    statuses = iter([500, 404, 204])
    receiver.respond = lambda _: next(statuses)
    async with notifier():
        await producer.drained()
    await runner.refresh_gauges([producer])
    assert gauges() == [0, 0]
    assert (attempts("delivered"), attempts("rejected")) == (before[0] + 1, before[1] + 2)
    assert metric("nf_notifier_latency_seconds_sum", service="test") >= waited + 0.09
    assert not (await producer.health(receiver.url)).failures


async def test_the_claim_of_a_dead_notifier_is_taken_over(notifier, producer, receiver):
    await producer.send(receiver.url)
    (claim,), _ = await producer.outbox.claim(1, lease=0.3)
    async with notifier():
        await producer.drained()
        assert len(receiver.requests) == 1
    # If it was only stalled, it finds out before sending.
    producer.waiting[receiver.url].append(b"late")
    async with notifier(lease=0.3) as deliverer:
        await deliverer.deliver(producer, claim)
    assert len(receiver.requests) == 1


async def test_a_slow_delivery_keeps_its_lease(notifier, producer, receiver):
    receiver.respond = lambda _: asyncio.sleep(2.5, 204)
    async with notifier(lease=2, timeout=60), notifier(lease=2, timeout=60):
        await producer.send(receiver.url)
        await producer.drained()
    assert len(receiver.requests) == 1


async def test_a_notifier_that_stops_hands_its_work_back(notifier, producer, receiver):
    receiver.respond = hang
    async with notifier(lease=600, timeout=600):
        await producer.send(receiver.url)
        await receiver.received(1)
    claims, _ = await producer.outbox.claim(1, lease=1)
    assert [claim.subscription for claim in claims] == [receiver.url]


async def test_retry_after_is_honoured_even_when_more_changes_come(notifier, producer, receiver):
    times = []

    def respond(request):
        times.append(time.monotonic())
        return (429, b"", {"retry-after": "1"}) if len(times) == 1 else 204

    receiver.respond = respond
    async with notifier():
        await producer.send(receiver.url)
        await producer.failure(receiver.url)
        await producer.send(receiver.url)
        await producer.drained()
    assert times[1] - times[0] >= 0.99


async def test_hanging_subscribers_do_not_use_up_the_slots(notifier, producer, receiver):
    async with Receiver(hang) as stuck, notifier(concurrency=4, timeout=600):
        for number in range(20):
            await producer.send(f"{stuck.url}/{number}")
        await producer.send(receiver.url)
        assert len(await receiver.received(1)) == 1


async def test_a_receiver_that_returns_gets_what_it_missed(notifier, producer, receiver):
    await receiver.stop()
    async with notifier():
        await producer.send(receiver.url, b"1", b"2")
        assert "cannot connect" in await producer.failure(receiver.url)
        await receiver.start()
        await producer.drained()
    assert [request.body for request in receiver.requests] == [b"1", b"2"]


async def test_long_failure_drops_the_subscription_visibly(notifier, producer, receiver, caplog):
    receiver.respond = lambda _: 500
    before = metric("nf_notifier_dropped_total", service="test")
    await producer.send(receiver.url)
    async with notifier(drop_after=0.2):
        await eventually(lambda: "subscription dropped" in caplog.text)
    assert metric("nf_notifier_dropped_total", service="test") == before + 1
    assert receiver.url not in producer.waiting
    assert await producer.health(receiver.url) == Health()


async def test_failures_that_became_moot_are_forgotten(notifier, producer, receiver):
    receiver.respond = lambda _: 500
    async with notifier():
        await producer.send(receiver.url)
        await producer.failure(receiver.url)
        producer.waiting.clear()
        await producer.drained()
    assert not (await producer.health(receiver.url)).failing_since


async def test_307_and_308_are_followed_with_the_body(notifier, producer, receiver):
    hops = {"/a": (307, b"", {"location": "b"}), "/b": (308, b"", {"location": receiver.url})}
    async with Receiver(lambda request: hops[request.path]) as first, notifier():
        await producer.send(f"{first.url}/a", b"42")
        await producer.drained()
    assert [(r.method, r.body) for r in receiver.requests] == [("POST", b"42")]


@pytest.mark.parametrize(
    ("answer", "error", "requests"),
    [
        ((307, b"", {"location": "/again"}), "more than 3 redirects", MAX_REDIRECTS + 1),
        ((302, b"", {"location": "/other"}), "status 302", 1),
        ((307, b"", {"location": "urn:x"}), "must be an absolute http", 1),
        ((200, b"x" * 2000), "over 1024 bytes", 1),
    ],
)
async def test_a_reply_out_of_bounds_is_a_failure(
    notifier, producer, receiver, answer, error, requests
):
    receiver.respond = lambda _: answer
    async with notifier(max_reply_bytes=1024, retry_initial=600, retry_max=600):
        await producer.send(receiver.url)
        assert error in await producer.failure(receiver.url)
    assert len(receiver.requests) == requests


async def test_a_reply_that_never_comes_is_a_failure(notifier, producer, receiver):
    receiver.respond = hang
    async with notifier(timeout=0.2):
        await producer.send(receiver.url)
        assert "no reply within" in await producer.failure(receiver.url)


async def test_the_allow_list_holds_for_a_subscription_made_before_it(notifier, producer, receiver):
    before = attempts("forbidden")
    async with notifier(allow=("smf.example.org",)):
        await producer.send(receiver.url)
        assert "notifier.allow" in await producer.failure(receiver.url)
    assert attempts("forbidden") > before
    assert not receiver.connections
