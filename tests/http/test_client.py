import asyncio
import contextlib
import ipaddress
import ssl
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from aiohttp import web

from nf.http import origin
from nf.http.client import Client, ClientError
from nf.http.urls import parse_url
from nf.security.tls import ALPN
from tests.support.keys import Authority
from tests.support.node import eventually
from tests.support.receiver import Receiver


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path, "test")


@pytest.fixture
def tls(authority):
    """The context of a server that offers this protocol."""
    return lambda protocol: authority.server_context(authority.issue("peer"), protocol)


@pytest.fixture
async def client(authority):
    context = authority.client_context(authority.issue("client"))
    context.set_alpn_protocols(ALPN)
    client = Client(lambda: context)
    yield client
    await client.close()


@contextlib.asynccontextmanager
async def http1_server(tls=None):
    """Echoes the body. Yields its URL and what it has seen."""
    seen = []

    async def echo(request):
        seen.append((request.raw_path, request.host, request.transport))
        return web.Response(body=await request.read(), headers={"X-Seen": request.method})

    runner = web.ServerRunner(web.Server(echo))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    yield f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}", seen
    await runner.cleanup()


@pytest.mark.parametrize("secure", [False, True], ids=["prior knowledge", "ALPN"])
async def test_requests_share_one_http2_connection(client, tls, secure):
    context = tls("h2") if secure else None
    async with Receiver(lambda r: (201, r.body, {"x-seen": r.path}), ssl=context) as peer:
        bodies = [b"", b"x" * 300_000, *(b"%d" % number for number in range(30))]
        url = f"{peer.url}/a%2Fb?c=%20#fragment"
        replies = await asyncio.gather(
            *(client.request("POST", url, body=body, timeout=20) for body in bodies)
        )
    assert [reply.body for reply in replies] == bodies
    assert {(r.status, r.header(b"x-seen")) for r in replies} == {(201, b"/a%2Fb?c=%20")}
    assert peer.connections == 1


async def test_each_request_on_a_connection_has_its_own_time_limit(client):
    release = asyncio.Event()

    async def held(request):
        await release.wait()
        return 204

    async with Receiver(held) as peer:
        patient = asyncio.create_task(client.request("GET", peer.url, timeout=300))
        await eventually(lambda: peer.requests)
        hasty = (client.request("GET", peer.url, timeout=seconds) for seconds in (0.2, 0.05))
        errors = await asyncio.gather(*hasty, return_exceptions=True)
        assert list(map(str, errors)) == ["no reply within 0.2 s", "no reply within 0.05 s"]
        release.set()
        assert (await patient).status == 204


@pytest.mark.parametrize("secure", [False, True], ids=["cleartext", "ALPN"])
async def test_a_peer_that_speaks_only_http1_gets_that(client, tls, secure):
    async with http1_server(tls("http/1.1") if secure else None) as (url, seen):
        for body in (b"1", b"2"):
            reply = await client.request("PUT", f"{url}/a%2Fb?c=%20", body=body, timeout=20)
            assert (reply.status, reply.body, reply.header(b"x-seen")) == (200, body, b"PUT")
        assert seen[0] == seen[1]
        assert seen[0][:2] == ("/a%2Fb?c=%20", url.partition("//")[2])
        with pytest.raises(ClientError, match="over 10 bytes"):
            await client.request("PUT", url, body=b"x" * 11, max_reply_bytes=10)


@pytest.mark.parametrize("seconds", [1, 0], ids=["prompt", "slow to refuse the preface"])
async def test_the_standard_librarys_server_is_reached(client, monkeypatch, seconds):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.send_response(204)
            self.end_headers()

    monkeypatch.setattr(origin, "PREFACE_SECONDS", seconds)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            assert (await client.request("POST", url, timeout=20)).status == 204
        finally:
            server.shutdown()


async def test_a_certificate_for_another_host_is_refused(client, tls):
    async with Receiver(ssl=tls("h2")) as peer:
        with pytest.raises(ClientError, match="cannot connect"):
            await client.request("GET", f"https://localhost:{peer.port}")
        assert not peer.requests


async def test_a_name_is_checked_by_what_it_resolves_to(receiver):
    def check_address(host, address):
        raise ClientError(f"{host} is loopback: {ipaddress.ip_address(address).is_loopback}")

    client = Client(ssl.create_default_context, check_address)
    with pytest.raises(ClientError, match="localhost is loopback: True"):
        await client.request("GET", f"http://localhost:{receiver.port}")
    await client.close()
    assert not receiver.connections


async def test_hanging_requests_do_not_block_others_to_the_same_peer(client, receiver):
    receiver.respond = lambda request: 204 if request.path == "/ok" else asyncio.Event().wait()
    hanging = asyncio.gather(*(client.request("GET", receiver.url, timeout=99) for _ in range(150)))
    await receiver.received(150)
    assert (await client.request("GET", f"{receiver.url}/ok", timeout=20)).status == 204
    hanging.cancel()
    await asyncio.gather(hanging, return_exceptions=True)


async def test_a_lost_connection_fails_its_request_and_is_replaced(client, receiver):
    receiver.respond = lambda _: asyncio.Event().wait()
    request = asyncio.create_task(client.request("GET", receiver.url, timeout=99))
    await receiver.received(1)
    await receiver.stop()
    with pytest.raises(ClientError, match="closed"):
        await request
    receiver.respond = lambda _: 204
    await receiver.start()
    assert (await client.request("GET", receiver.url, timeout=20)).status == 204


async def test_no_request_fails_when_the_peer_retires_connections(client, serve):
    node = await serve(server={"max_connection_age": 0.05})
    for _ in range(30):
        replies = [client.request("GET", node.url, timeout=20) for _ in range(5)]
        assert [reply.status for reply in await asyncio.gather(*replies)] == [404] * 5
        await asyncio.sleep(0.02)


@pytest.mark.parametrize("url", ["", "urn:x", "http://", "http://a:b/", "http://[/"])
async def test_what_is_no_http_uri_is_an_error(client, url):
    with pytest.raises(ClientError, match="not an absolute"):
        await client.request("GET", url)


async def test_a_peer_that_hangs_up_after_each_handshake_is_not_dialled_for_ever(client, tls):
    accepted = []

    def hang_up(_, writer):
        accepted.append(writer.close())

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0, ssl=tls("h2")) as server:
        url = parse_url(f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        with pytest.raises(ClientError, match=r"closes each new connection|closed the new"):
            await asyncio.wait_for(client.probe(url), 20)
    assert len(accepted) <= 9
