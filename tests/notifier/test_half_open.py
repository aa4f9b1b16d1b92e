"""Which connection a request takes, and what happens when a connection goes half-open."""

import asyncio
import contextlib
import socket
import threading
import time

import pytest

from loadtest.relay import Relay
from nf.http import client as client_module
from nf.http import liveness, origin
from nf.http.client import Client, ClientError, NewConnectionError, NotConnectedError
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.poster import Poster
from nf.notifier.producer import Delivery
from nf.notifier.scp import Scp
from nf.notifier.settings import NotifierSettings
from tests.http.test_client import http1_server
from tests.support.node import eventually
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


class Hangable:
    """A receiver in a thread of its own. A request for `/hang` blocks it until `resume`."""

    def __init__(self):
        self._resumed = threading.Event()
        self.resume = self._resumed.set
        self.receiver = Receiver(lambda r: (r.path != "/hang" or self._resumed.wait(60)) and 201)

    @contextlib.asynccontextmanager
    async def running(self):
        loop = asyncio.new_event_loop()
        (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
        asyncio.run_coroutine_threadsafe(self.receiver.start(), loop).result()
        try:
            yield self.receiver
        finally:
            self.resume()
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(self.receiver.stop(), loop))
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()


async def test_no_call_fails_when_a_busy_connection_goes_half_open(send, relay, receiver):
    calls, spares = [], []
    for number in range(60):
        calls.append(send(f"{relay.url}/{number}", spare=spares.append))
        await asyncio.sleep(0.005)
        if number == 20:
            await asyncio.gather(*calls)
            relay.forget_connections()
    assert {each.reply.status for each in await asyncio.gather(*calls)} == {204}
    assert sorted(int(request.path[1:]) for request in receiver.requests) == list(range(60))
    assert not spares


async def test_every_half_open_connection_to_a_peer_is_found(send, relay, receiver):
    all_open = asyncio.Event()

    async def respond(request):
        await all_open.wait()
        return 204

    receiver.respond = respond
    calls = [send(relay.url) for _ in range(250)]
    await receiver.received(250)
    all_open.set()
    await asyncio.gather(*calls)
    assert receiver.connections >= 3
    relay.forget_connections()
    assert (await send(relay.url, spare=print)).reply.status == 204


async def test_a_request_tied_to_a_half_open_connection_is_not_sent_again(send, relay, receiver):
    made = await send(relay.url)
    relay.forget_connections()
    for _ in range(2):
        with pytest.raises(NewConnectionError):
            await send(relay.url, connected_by=made.sent_at, spare=print)
    assert len(receiver.requests) == 1


@pytest.mark.parametrize("repeatable", [False, True], ids=["not repeatable", "too old"])
async def test_other_requests_wait_until_the_dead_connection_is_closed(
    send, relay, receiver, monkeypatch, repeatable
):
    monkeypatch.setattr(liveness, "DEAD_SECONDS", 0.1)
    monkeypatch.setattr(client_module, "_RESEND_SECONDS", 0 if repeatable else 99)
    await send(relay.url)
    relay.forget_connections()
    with pytest.raises(ClientError, match="connection was closed"):
        await send(relay.url, spare=print if repeatable else None)
    await send(relay.url)
    assert len(receiver.requests) == 2


async def test_the_second_reply_to_a_repeated_request_goes_to_spare(send, receiver):
    class Delaying(Relay):
        """Holds back what is on its first connection while `flowing` is clear."""

        flowing = asyncio.Event()

        async def _copy(self, reader, writer):
            is_first = len(self._tasks) == 1
            while data := await reader.read(1 << 16):
                if is_first:
                    await self.flowing.wait()
                writer.write(data)

    receiver.respond = lambda _: (201, len(receiver.requests))
    spares = []
    async with Delaying(receiver.port) as relay:
        relay.flowing.set()
        await send(relay.url)
        relay.flowing.clear()
        first = await send(relay.url, spare=spares.append)
        relay.flowing.set()
        await eventually(lambda: spares)
    assert (first.reply.body, [each.reply.body for each in spares]) == (b"2", [b"3"])
    assert spares[0].sent_at < first.sent_at


async def test_a_slow_peer_that_answers_pings_gets_no_copy(send, receiver):
    receiver.respond = lambda _: asyncio.sleep(0.4, 201)
    await send(receiver.url, spare=print)
    assert len(receiver.requests) == 1


async def test_a_hung_peer_keeps_its_connection_and_gets_no_copy(send, poster, monkeypatch):
    monkeypatch.setattr(liveness, "DEAD_SECONDS", 0.01)
    monkeypatch.setattr(origin, "CONNECT_SECONDS", 0.3)
    peer = Hangable()
    async with peer.running() as receiver:
        made = await send(receiver.url)
        late = send(f"{receiver.url}/hang", spare=print)
        await receiver.received(2)
        with pytest.raises(NotConnectedError, match="does not answer"):
            await poster.probe(receiver.url, 20)
        with pytest.raises(NotConnectedError, match="does not answer"):
            await send(receiver.url)
        with pytest.raises(NewConnectionError):
            await send(receiver.url, connected_by=made.sent_at)
        peer.resume()
        assert (await late).reply.status == 201
        assert await poster.probe(receiver.url, 20) <= made.sent_at
        await send(receiver.url, connected_by=made.sent_at)
        assert [request.path for request in receiver.requests] == ["/", "/hang", "/"]


async def test_dialling_goes_on_until_a_connection_works(send, relay, receiver):
    await send(relay.url)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        relay.backends = [silent.getsockname()[1]]
        relay.forget_connections()
        call = send(relay.url, spare=print)
        await eventually(lambda: len(relay._tasks) >= 3)
        relay.backends = [receiver.port]
        assert (await call).reply.status == 204


async def test_a_name_whose_lookup_hangs_takes_one_thread(client, monkeypatch):
    answered, asked = threading.Event(), []

    def look_up(host, *_, **__):
        asked.append(host)
        if host == "dead.test":
            answered.wait(60)
        return [(0, 0, 0, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    dead = asyncio.gather(*(client.resolve("dead.test") for _ in range(300)))
    await eventually(lambda: asked)
    assert await client.resolve("smf.test") == ["127.0.0.1"]
    answered.set()
    await dead
    assert asked == ["dead.test", "smf.test"]


async def test_an_http1_peer_has_a_bounded_number_of_requests_open(send, monkeypatch):
    monkeypatch.setattr(client_module, "_MAX_HTTP1_REQUESTS", 2)
    async with http1_server() as (url, _):
        await send(url)
        outcomes = await asyncio.gather(*(send(url) for _ in range(3)), return_exceptions=True)
        assert [isinstance(each, NotConnectedError) for each in outcomes] == [False, False, True]
        await send(url)
