"""Requests wait their turn, and reads go on while writes storm or are held."""

import asyncio
import contextlib

import h2.events
import pytest

from nf.base import lanes
from nf.http.dispatch import Dispatcher
from nf.http.server import serving
from nf.http.settings import OverloadSettings, ServerSettings
from nf.runtime.sockets import listen
from nf.sbi.message import NO_CONTENT
from nf.sbi.routing import Api, Route
from tests.support.bindings import BINDINGS, binding, found
from tests.support.node import eventually, metric
from tests.support.wire import Wire, socket_to, wire_to

THINGS = "/things/v1/all"


class Holder:
    """A server that answers a GET at once, and any other request when it is released."""

    def __init__(self, overload):
        self.release, self.begun = asyncio.Event(), []
        routes = [Route(m, "/all", "any", self.handle, ()) for m in ("GET", "POST", "DELETE")]
        api = Api("things", "/things/v1", routes)
        self.dispatcher = Dispatcher([api], OverloadSettings(**overload), 8192)
        (self.listener,) = listen("127.0.0.1", 0)
        self.port = self.listener.getsockname()[1]

    async def handle(self, request):
        if request.method != b"GET":
            self.begun.append(request.query.decode())
            await self.release.wait()
        return NO_CONTENT

    async def has(self, in_flight, waiting):
        own = self.dispatcher
        await eventually(lambda: (own.in_flight, own.waiting) == (in_flight, waiting))


@contextlib.asynccontextmanager
async def holding(max_streams=256, **overload):
    holder = Holder(overload)
    settings = ServerSettings(max_streams=max_streams, drain_timeout=0.01)
    async with serving(holder.listener, holder.dispatcher, settings):
        yield holder
        holder.release.set()


@pytest.fixture
def patient(monkeypatch):
    """A request keeps its place however long it takes."""
    monkeypatch.setattr(lanes, "PATIENCE_SECONDS", 600)


async def statuses(wire, streams):
    return [await wire.status(stream) for stream in streams]


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_a_storm_of_registrations_and_of_releases_is_served_whole(serve, protocol):
    http = (await serve(overload={"max_in_flight": 2}, jobs=False)).client(protocol)
    bodies = [binding(ipv4Addr=f"10.45.1.{n}") for n in range(30)]
    made = await asyncio.gather(*(http.post(BINDINGS, json=body) for body in bodies))
    assert {each.status_code for each in made} == {201}
    ended = await asyncio.gather(*(http.delete(each.headers["location"]) for each in made))
    assert {each.status_code for each in ended} == {204}
    assert await found(http, ipv4Addr="10.45.1.29") == 204


async def test_writes_wait_in_order_and_reads_pass_them(patient):
    async with holding(max_in_flight=2) as server, wire_to(server.port) as wire:
        writes = [wire.request(("POST", "DELETE")[n % 2], f"{THINGS}?{n}") for n in range(20)]
        await server.has(2, 18)
        assert await wire.status(wire.request("GET", THINGS)) == 204
        async with socket_to(server.port) as (reader, writer):
            writer.write(f"GET {THINGS} HTTP/1.1\r\nhost: a\r\n\r\n".encode())
            assert b"204" in await reader.readline()
        server.release.set()
        assert await statuses(wire, writes) == [204] * 20
        assert server.begun == [str(n) for n in range(20)]


async def test_held_writes_give_up_their_places_as_far_as_a_bound(monkeypatch):
    monkeypatch.setattr(lanes, "PATIENCE_SECONDS", 0.001)
    async with holding(max_in_flight=2) as server, wire_to(server.port) as wire:
        writes = [wire.request("POST", THINGS) for _ in range(40)]
        await server.has(32, 8)
        assert await wire.status(wire.request("GET", THINGS)) == 204
        server.release.set()
        assert await statuses(wire, writes) == [204] * 40


async def test_a_connection_whose_streams_are_held_gets_more_for_that_time():
    async with holding(max_streams=4) as server, wire_to(server.port) as wire:

        async def allowed(streams):
            while wire.h2.remote_settings.max_concurrent_streams != streams:
                wire.events.clear()
                await wire.until(h2.events.RemoteSettingsChanged)

        await allowed(4)
        for _ in range(4):
            wire.request("POST", THINGS)
        await allowed(64)
        assert await wire.status(wire.request("GET", THINGS)) == 204
        server.release.set()
        await allowed(4)


async def test_a_full_queue_refuses_by_priority_and_only_its_own_peer(patient):
    async with holding(max_in_flight=1, max_waiting=4) as server, wire_to(server.port) as wire:

        def ask(method="POST", priority="24"):
            return wire.request(method, THINGS, [("3gpp-sbi-message-priority", priority)])

        taken = [ask() for _ in range(4)]
        await server.has(1, 3)
        refused = [ask(priority="31")]
        taken.append(ask())
        refused += [ask(), ask(priority="nonsense")]
        taken += [ask(priority="0"), ask(priority="0")]
        refused.append(ask(priority="0"))
        taken.append(ask("DELETE"))
        assert await statuses(wire, refused) == [503] * 4

        other = Wire(
            *await asyncio.open_connection("127.0.0.1", server.port, local_addr=("127.0.0.2", 0))
        )
        with contextlib.closing(other.writer):
            stream = other.request("POST", f"{THINGS}?other")
            await server.has(1, 8)
            server.release.set()
            assert await other.status(stream) == 204
        assert await statuses(wire, taken) == [204] * 8
        assert server.begun.index("other") == 2


async def test_a_write_that_has_waited_past_its_deadline_is_dropped_unless_it_deletes(patient):
    async with holding(max_in_flight=1) as server, wire_to(server.port) as wire:
        deadline = [("3gpp-sbi-max-rsp-time", "10")]
        streams = [wire.request("POST", THINGS)]
        streams += [wire.request(method, THINGS, deadline) for method in ("POST", "DELETE")]
        await server.has(1, 2)
        await asyncio.sleep(0.02)
        server.release.set()
        assert await statuses(wire, streams) == [204, 504, 204]


async def test_a_connection_with_an_open_request_never_makes_room():
    server = Holder({})
    settings = ServerSettings(max_connections=1, drain_timeout=0.01)
    async with serving(server.listener, server.dispatcher, settings), wire_to(server.port) as wire:
        stream = wire.request("POST", THINGS)
        await server.has(1, 0)
        async with socket_to(server.port) as (reader, _):
            assert await reader.read() == b""
        server.release.set()
        assert await wire.status(stream) == 204


async def test_an_address_that_fills_the_port_displaces_no_other_peer():
    server = Holder({})
    settings = ServerSettings(max_connections=3, drain_timeout=0.01)
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(serving(server.listener, server.dispatcher, settings))
        stack.callback(server.release.set)
        quiet = Wire(
            *await asyncio.open_connection("127.0.0.1", server.port, local_addr=("127.0.0.2", 0))
        )
        stack.callback(quiet.writer.close)
        assert await quiet.status(quiet.request("GET", THINGS)) == 204
        for _ in range(2):
            (await stack.enter_async_context(wire_to(server.port))).request("POST", THINGS)
        await server.has(2, 0)
        before = metric("nf_port_full_total")
        await stack.enter_async_context(socket_to(server.port))
        await eventually(lambda: metric("nf_port_full_total") > before)
        assert await quiet.status(quiet.request("GET", THINGS)) == 204


async def test_no_write_is_refused_while_there_is_a_place_for_it(patient):
    holder = holding(max_in_flight=150, max_waiting=0)
    async with holder as server, wire_to(server.port) as wire:
        await wire.until(h2.events.RemoteSettingsChanged)
        *taken, refused = [wire.request("POST", THINGS) for _ in range(151)]
        assert await wire.status(refused) == 503
        server.release.set()
        assert await statuses(wire, taken) == [204] * 150
