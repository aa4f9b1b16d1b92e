"""Each port makes room for a new peer."""

import asyncio
import contextlib
import json
import resource
import socket
import subprocess
import sys

import h2.events
import h2.settings
import httpx
import pytest

from nf.base import ports
from nf.http.http1 import Http1Connection
from nf.http.settings import ServerSettings
from nf.ops.server import ops_application, serving_ops
from nf.runtime.sockets import listen
from tests.support.bindings import BINDINGS, binding
from tests.support.keys import Authority
from tests.support.node import client, eventually, metric
from tests.support.wire import rest_of, socket_to, wire_to

ADDRESS = f"{BINDINGS}?ipv4Addr=10.45.0.2"


@pytest.fixture
async def connect():
    writers = []

    async def opened(port, source="127.0.0.1"):
        reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
        writers.append(writer)
        return reader, writer

    yield opened
    for writer in writers:
        writer.close()


async def asked(streams, path=ADDRESS):
    """Asks over HTTP/1.1, and returns the streams once the head of a success has come."""
    streams[1].write(f"GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n".encode())
    assert b"HTTP/1.1 20" in await streams[0].readuntil(b"\r\n\r\n")
    return streams


async def test_the_longest_idle_connection_is_told_to_go(serve, connect, caplog):
    node = await serve(server={"max_connections": 2})
    before = metric("nf_port_full_total", port="sbi", outcome="made_room")
    first = await asked(await connect(node.port))
    async with wire_to(node.port) as wire:
        assert await wire.status(stream := wire.request("GET", ADDRESS)) == 204
        await asked(first)
        second = await asked(await connect(node.port))
        goaway = await wire.until(h2.events.ConnectionTerminated)
        assert (goaway.error_code, goaway.last_stream_id) == (0, stream)
    await asked(await connect(node.port))
    assert await rest_of(first[0]) == b""
    await asked(second)
    assert metric("nf_port_full_total", port="sbi", outcome="made_room") == before + 2
    assert caplog.text.count("a port is full") == 1


async def test_a_silent_connection_goes_first(serve, connect, monkeypatch):
    monkeypatch.setattr(ports, "_GRACE_SECONDS", 0)
    node = await serve(server={"max_connections": 3, "request_timeout": 60})
    used = [await asked(await connect(node.port)) for _ in range(2)]
    silent, _ = await connect(node.port)
    await asked(await connect(node.port))
    assert await rest_of(silent) == b""
    for streams in used:
        await asked(streams)


async def test_new_peers_that_come_together_do_not_displace_each_other(serve, connect, monkeypatch):
    monkeypatch.setattr(ports, "_GRACE_SECONDS", 600)
    node = await serve(server={"max_connections": 8})
    for _ in range(8):
        await asked(await connect(node.port))
    for streams in [await connect(node.port) for _ in range(3)]:
        await asked(streams)


async def test_the_address_that_holds_most_gives_way(serve, connect):
    node = await serve(server={"max_connections": 3})
    modest = await asked(await connect(node.port, "127.0.0.2"))
    for _ in range(6):
        await asked(await connect(node.port))
    await asked(modest)


async def test_an_unfinished_tls_handshake_gives_way(serve, tmp_path):
    ca = Authority(tmp_path, "core")
    limits = {"max_connections": 1, "request_timeout": 60}
    node = await serve(server=limits, tls=ca.issue("nf").settings)
    async with socket_to(node.port) as (reader, writer):
        writer.write(b"\x16\x03\x01")
        async with client(node.url, verify=ca.client_context()) as http:
            assert (await http.get(ADDRESS)).status_code == 204
        await rest_of(reader)


async def test_the_ops_port_makes_room(serve, connect, monkeypatch):
    monkeypatch.setattr("nf.ops.server.LIMITS", ServerSettings(max_connections=2))
    port = httpx.URL((await serve()).ops_url).port
    silent, _ = await connect(port)
    used, _ = await asked(await connect(port), "/healthz")
    for _ in range(2):
        await asked(await connect(port), "/healthz")
    assert await rest_of(silent) == b""
    await rest_of(used)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sets the limit of another process")
async def test_a_worker_without_descriptors_makes_room_and_goes_on(spawn, redis):
    server = spawn("serve", "--redis-url", redis.url, env={"NF_SERVER__REQUEST_TIMEOUT": "60"})
    resource.prlimit(server.workers[0], resource.RLIMIT_NOFILE, (64, 64))
    address = ("127.0.0.1", httpx.URL(server.url).port)
    with contextlib.ExitStack() as stack:
        for _ in range(70):
            stack.enter_context(socket.create_connection(address))
        async with client(server.url, checked=False) as http:
            assert (await http.get("/nothing")).status_code == 404
    await eventually(lambda: server.metric("nf_port_full_total", outcome="no_descriptors"))
    assert server.output.count("file descriptors have run out") == 1


@pytest.mark.parametrize(("needed", "warns"), [(300, False), (301, True)])
def test_the_limit_on_descriptors_is_raised_and_a_low_one_is_named(needed, warns):
    code = f"""if True:
        from resource import *
        from nf.runtime.descriptors import allow_descriptors
        setrlimit(RLIMIT_NOFILE, (100, 300))
        allow_descriptors({needed})
        print(getrlimit(RLIMIT_NOFILE)[0])
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, "too few file descriptors" in result.stderr) == ("300\n", warns)


async def is_refused(streams):
    streams[1].write(f"GET {ADDRESS} HTTP/1.1\r\nhost: localhost\r\n\r\n".encode())
    with contextlib.suppress(ConnectionError):
        return not await streams[0].read(1)
    return True


async def test_a_connection_stays_while_a_body_arrives_on_http1(serve, connect):
    node = await serve(server={"max_connections": 1, "request_timeout": 60})
    (reader, writer), body = await connect(node.port), json.dumps(binding()).encode()
    fields = f"content-type: application/json\r\ncontent-length: {len(body)}\r\n"
    head = f"POST {BINDINGS} HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\n{fields}\r\n"
    writer.write(head.encode())
    assert b" 100 " in await reader.readuntil(b"\r\n\r\n")
    assert await is_refused(await connect(node.port))
    writer.write(body)
    assert b" 201 " in await reader.readline()


async def test_a_connection_stays_while_a_body_arrives_or_leaves_on_http2(serve, connect):
    node = await serve(server={"max_connections": 1, "request_timeout": 60})
    async with wire_to(node.port) as wire:
        wire.h2.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 0})
        stream = wire.request("POST", BINDINGS, [("content-type", "application/json")], end=False)
        wire.h2.ping(b"received")
        wire.flush()
        await wire.until(h2.events.PingAckReceived)
        assert await is_refused(await connect(node.port))

        wire.h2.send_data(stream, json.dumps(binding()).encode(), end_stream=True)
        wire.flush()
        assert await wire.status(stream) == 201
        assert await is_refused(await connect(node.port))

        wire.h2.increment_flow_control_window(65535, stream)
        wire.flush()
        await wire.until(h2.events.StreamEnded, stream)


async def test_a_port_in_full_use_is_not_searched_for_each_refusal(serve, connect, monkeypatch):
    monkeypatch.setattr(ports, "_TIDY_SECONDS_EACH", 600)
    looks = []
    monkeypatch.setattr(Http1Connection, "idleness", lambda self: looks.append(self))
    node = await serve(server={"max_connections": 1})
    await asked(await connect(node.port))
    for _ in range(3):
        assert await is_refused(await connect(node.port))
    assert len(looks) == 1


async def test_the_ops_port_cuts_no_long_response_short(connect, monkeypatch):
    monkeypatch.setattr("nf.ops.server.LIMITS", ServerSettings(max_connections=1))
    monkeypatch.setattr("nf.ops.connection.LIMITS", ServerSettings(request_timeout=600))
    page = bytes(32 << 20)
    (listener,) = listen("127.0.0.1", 0)
    port = listener.getsockname()[1]
    async with serving_ops(listener, ops_application(None, lambda: asyncio.sleep(0, page))):
        reader, _ = await asked(await connect(port), "/metrics")
        assert await is_refused(await connect(port))
        await reader.readexactly(len(page))
