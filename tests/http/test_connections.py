"""Limits on connections, flow control, and graceful ends."""

import asyncio
import json

import h2.events
import h2.settings
import pytest

from nf.http.http2 import PREFACE
from tests.support.bindings import BINDINGS, binding, register
from tests.support.node import eventually, metric
from tests.support.wire import rest_of, socket_to, wire_to

ADDRESS = f"{BINDINGS}?ipv4Addr=10.45.0.2"
GET = f"GET {ADDRESS} HTTP/1.1\r\nhost: localhost\r\n\r\n".encode()
JSON = [("content-type", "application/json")]
WINDOW = h2.settings.SettingCodes.INITIAL_WINDOW_SIZE


async def test_settings_are_sent_and_acknowledged_before_any_request(serve):
    node = await serve(server={"max_streams": 7})
    async with wire_to(node.port) as wire:
        await wire.until(h2.events.SettingsAcknowledged)
        assert wire.h2.remote_settings.max_concurrent_streams == 7


async def test_a_preface_that_comes_byte_by_byte_is_recognised(node):
    async with socket_to(node.port) as (reader, writer):
        for byte in PREFACE + bytes((0, 0, 0, 4, 0, 0, 0, 0, 0)):
            writer.write(bytes([byte]))
            await asyncio.sleep(0.001)
        assert (await reader.readexactly(9))[3] == 4


async def test_a_broken_frame_ends_only_its_own_connection(node):
    async with wire_to(node.port) as wire:
        wire.writer.write(bytes((0, 0, 1, 1, 4, 0, 0, 0, 0, 255)))
        assert (await wire.until(h2.events.ConnectionTerminated)).error_code != 0
    assert (await node.http.get(ADDRESS)).status_code == 204


async def test_a_response_waits_for_the_flow_control_window(node):
    await register(node.http)
    async with wire_to(node.port) as wire:
        wire.h2.update_settings({WINDOW: 10})
        stream = wire.request("GET", ADDRESS)
        await wire.until(h2.events.DataReceived)
        assert len(wire.body(stream)) == 10
        wire.h2.increment_flow_control_window(1000, stream)
        wire.flush()
        await wire.until(h2.events.StreamEnded)
        assert json.loads(wire.body(stream)) == binding()


async def test_a_stream_reset_under_way_harms_no_other(node):
    async with wire_to(node.port) as wire:
        wire.h2.reset_stream(wire.request("GET", ADDRESS))
        wire.h2.reset_stream(wire.request("POST", BINDINGS, JSON, end=False))
        assert await wire.status(wire.request("GET", ADDRESS)) == 204
    await eventually(lambda: metric("nf_requests_in_flight") == 0)


async def test_a_body_that_never_ends_gets_408(serve):
    node = await serve(server={"request_timeout": 0.3})
    async with wire_to(node.port) as wire:
        assert await wire.status(wire.request("POST", BINDINGS, JSON, end=False)) == 408
    async with socket_to(node.port) as (reader, writer):
        writer.write(b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n{")
        assert (await reader.readline()).split()[1] == b"408"


@pytest.mark.parametrize("sent", [b"", b"PRI * ", b"GET / HTTP/1.1\r\nhost:"])
async def test_a_client_that_never_finishes_its_headers_is_dropped(serve, sent):
    node = await serve(server={"request_timeout": 0.3})
    async with socket_to(node.port) as (reader, writer):
        writer.write(sent)
        assert await rest_of(reader) == b""


async def test_a_client_that_never_opens_its_window_is_dropped(serve):
    node = await serve(server={"request_timeout": 0.3})
    await register(node.http)
    async with wire_to(node.port) as wire:
        wire.h2.update_settings({WINDOW: 0})
        assert await wire.status(wire.request("GET", ADDRESS)) == 200
        assert b"pcfFqdn" not in await rest_of(wire.reader)


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_a_client_that_never_reads_is_held_back_and_dropped(serve, protocol):
    node = await serve(server={"request_timeout": 0.5})
    await register(node.http, padding="x" * 30000)
    before = metric("nf_connections_ended_total", reason="slow")
    if protocol == "http1":
        async with socket_to(node.port) as (_, writer):
            writer.transport.pause_reading()
            writer.write(GET * 1000)
            await eventually(lambda: metric("nf_connections_ended_total", reason="slow") > before)
    else:
        async with wire_to(node.port) as wire:
            wire.writer.transport.pause_reading()
            wire.h2.update_settings({WINDOW: 2**30})
            wire.h2.increment_flow_control_window(2**30)
            for _ in range(1000):
                wire.request("GET", ADDRESS)
            await eventually(lambda: metric("nf_connections_ended_total", reason="slow") > before)
    assert (await node.http1.get(ADDRESS)).status_code == 200


@pytest.mark.parametrize("limit", ["idle_timeout", "max_connection_age"])
async def test_idle_and_old_connections_end_gracefully(serve, limit):
    node = await serve(server={limit: 0.3})
    async with wire_to(node.port) as wire, socket_to(node.port) as (reader, writer):
        writer.write(GET)
        assert await wire.status(wire.request("GET", ADDRESS)) == 204
        goaway = await wire.until(h2.events.ConnectionTerminated)
        assert (goaway.error_code, goaway.last_stream_id) == (0, 2**31 - 1)
        assert (await rest_of(reader)).startswith(b"HTTP/1.1 204")


async def test_expect_100_continue_is_answered(node):
    async with socket_to(node.port) as (reader, writer):
        head = f"POST {BINDINGS} HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 2"
        writer.write(f"{head}\r\n\r\n".encode())
        assert await reader.readline() == b"HTTP/1.1 100 Continue\r\n"
