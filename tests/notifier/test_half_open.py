"""Which connection a request takes, and what happens when a connection goes half-open."""

import asyncio
import time

import pytest

from loadtest.relay import Relay
from nf.http import liveness, origin
from nf.http.client import Client, NewConnectionError, NotConnectedError
from nf.notifier.delivery import Poster
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.producer import Delivery
from nf.notifier.scp import Scp
from nf.notifier.settings import NotifierSettings
from tests.http.test_client import http1_server
from tests.support.receiver import Receiver


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(liveness, "LATE_SECONDS", 0.05)
    monkeypatch.setattr(liveness, "GRACE_SECONDS", 0.1)
    monkeypatch.setattr(origin, "_REDIAL_SECONDS", 0.1)


@pytest.fixture
async def client():
    client = Client(None)
    yield client
    await client.close()


@pytest.fixture
def poster(client):
    return Poster(NotifierSettings(), client, Guard())


@pytest.fixture
def send(poster):
    return lambda uri, **members: asyncio.create_task(
        poster.exchange(Delivery(uri, b"{}", **members), 20)
    )


@pytest.fixture
async def relay(receiver):
    async with Relay(receiver.port) as relay:
        yield relay


async def test_a_request_takes_only_a_connection_that_is_old_enough(send, poster, receiver):
    with pytest.raises(NewConnectionError):
        await send(receiver.url, connected_by=time.time() + 99)
    assert not receiver.connections
    made = await send(receiver.url)
    opened = await poster.probe(receiver.url, 20)
    assert opened <= made.sent_at <= time.time()
    await send(receiver.url, connected_by=made.sent_at)
    await receiver.stop()
    await receiver.start()
    assert await poster.probe(receiver.url, 20) > made.sent_at
    with pytest.raises(NewConnectionError):
        await send(receiver.url, connected_by=made.sent_at)
    assert len(receiver.requests) == 2


async def test_the_target_of_a_redirect_may_be_dialled(send, receiver):
    async with Receiver() as target:
        made = await send(receiver.url)
        receiver.respond = lambda _: (307, b"", {"location": target.url})
        assert (await send(receiver.url, connected_by=made.sent_at)).uri == target.url


async def test_an_http1_connection_counts_as_a_second_old(send, poster):
    async with http1_server() as (url, seen):
        assert await poster.probe(url, 20) is None
        await send(url, connected_by=time.time() + 9)
        with pytest.raises(NewConnectionError):
            await send(url, connected_by=time.time() - 1.1)
        assert [path for path, *_ in seen].count("/") == 1
    with pytest.raises(NotConnectedError):
        await poster.probe(url, 20)


async def test_a_connection_to_an_scp_counts_as_a_second_old(client, receiver):
    poster = Poster(NotifierSettings(), client, Guard(), scp=Scp(receiver.url, client))
    assert await poster.probe(receiver.url, 20) is None
    assert not receiver.connections
    await poster.post(Delivery(receiver.url, b"", connected_by=time.time() + 9))
    with pytest.raises(NewConnectionError):
        await poster.post(Delivery(receiver.url, b"", connected_by=time.time() - 1.1))
    assert len(receiver.requests) == 1


async def test_a_probe_obeys_the_guard(client, receiver):
    with pytest.raises(ForbiddenTargetError):
        await Poster(NotifierSettings(), client, Guard(["smf.test"])).probe(receiver.url, 20)
    assert not receiver.connections


async def test_a_probe_replaces_a_half_open_connection(poster, relay):
    first = await poster.probe(relay.url, 20)
    assert await poster.probe(relay.url, 20) == first
    relay.forget_connections()
    assert await poster.probe(relay.url, 20) > first


async def test_a_probe_fails_at_a_proxy_with_nothing_behind_it(send, poster, relay, receiver):
    await receiver.stop()
    with pytest.raises(NotConnectedError):
        await poster.probe(relay.url, 20)
    await receiver.start()
    assert (await send(relay.url)).reply.status == 204
