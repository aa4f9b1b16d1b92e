"""Calls that are translated to N5. A call counts once the PCF has deleted its session."""

import contextlib
import itertools
import selectors
import socket
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Any

import ngh2

from loadtest.bench import population, rx_calls
from loadtest.bench.figure import WORKER_MEGABYTES, Figure, Options
from loadtest.bench.rig import (
    LOAD_CORE,
    Embedded,
    embedded,
    interleaved,
    on_core,
    resident_megabytes,
)
from loadtest.bench.rx_calls import ADDRESS, NUMBER, Call, Calls, dial
from loadtest.paths import APP_SESSIONS
from loadtest.rx import messages

_SESSIONS = APP_SESSIONS.encode()
_JSON = (b"content-type", b"application/json")
_FLOW_ADDRESS = "##.###.###.###"
_DISABLED = 3


def run(options: Options) -> list[Figure]:
    with on_core(LOAD_CORE), _translating(options.bindings) as (ours, calls):

        def measure() -> float:
            ours.rest()
            return calls.rate(options.seconds) / rx_calls.REQUESTS_IN_A_CALL

        rate = interleaved(options.rounds, {"nf": measure}).median("nf")
        memory = resident_megabytes(ours.worker)
        return [
            Figure("Translated Rx", rate, "calls/s"),
            Figure("Translated Rx, worker memory", memory, "MB", at_most=WORKER_MEGABYTES),
        ]


@contextlib.contextmanager
def _translating(bindings: int) -> Iterator[tuple[Embedded, Calls]]:
    """A replica whose bindings name a PCF with N5, and the load for it."""
    settings = rx_calls.SERVES_DIAMETER | {"NF_DIAMETER__N5": "true"}
    with socket.create_server(("127.0.0.1", 0)) as listener, embedded(settings) as ours:
        pcf = _N5Pcf(listener)
        population.fill(ours.url, bindings, pcf.binding)
        yield ours, Calls([dial(ours.server.diameter_port)], pcf, _calls(bindings))


def _address(number: int) -> str:
    """The UEs' addresses are all of one length, so that they fit the template of a request."""
    return f"10.{100 + number // 10000}.{100 + number // 100 % 100}.{100 + number % 100}"


def _calls(bindings: int) -> Call:
    """Calls whose first AAR reserves the voice, and whose second opens its gates."""
    early = rx_calls.aar(messages.voice(_FLOW_ADDRESS, Flow_Status=_DISABLED))
    templates = (rx_calls.termination(), rx_calls.aar(messages.voice(_FLOW_ADDRESS)), early)
    nobody = IPv4Address(ADDRESS).packed

    def call(number: int) -> list[bytes]:
        address = _address(number * 7919 % bindings)
        return [
            template.replace(NUMBER.encode(), b"%012d" % number)
            .replace(_FLOW_ADDRESS.encode(), address.encode())
            .replace(nobody, socket.inet_aton(address))
            for template in templates
        ]

    return call


class _N5Pcf:
    """A PCF that accepts every request, and sends each body back, as Open5GS does."""

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._port = listener.getsockname()[1]
        self._numbers = itertools.count(1)
        self._sessions: dict[bytes, bytes] = {}
        self._links: dict[socket.socket, ngh2.Connection] = {}
        self._requests: dict[tuple[socket.socket, int], tuple[dict[bytes, bytes], bytearray]] = {}

    @property
    def is_idle(self) -> bool:
        return not self._sessions

    def binding(self, number: int) -> dict[str, Any]:
        points = [{"ipv4Address": "127.0.0.1", "port": self._port}]
        return population.ipv4(number) | {"ipv4Addr": _address(number), "pcfIpEndPoints": points}

    def watch(self, selector: selectors.BaseSelector) -> None:
        def attend(link: socket.socket) -> None:
            selector.register(link, selectors.EVENT_READ, lambda: self._read(link))

        def accept() -> None:
            link = self._listener.accept()[0]
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            h2 = self._links[link] = ngh2.Connection(ngh2.Role.SERVER)
            h2.initiate_connection({ngh2.Setting.MAX_CONCURRENT_STREAMS: 1024})
            h2.set_local_window_size(1 << 20)
            attend(link)

        selector.register(self._listener, selectors.EVENT_READ, accept)
        for link in self._links:
            attend(link)

    def _read(self, link: socket.socket) -> None:
        if not (data := link.recv(1 << 20)):
            raise ConnectionError("the agent closed a connection to the PCF")
        (h2 := self._links[link]).receive_data(data)
        for event in h2.events():
            match event:
                case ngh2.RequestReceived(stream, headers, last):
                    self._requests[link, stream] = dict(headers), bytearray()
                case ngh2.DataReceived(stream, data, last):
                    self._requests[link, stream][1].extend(data)
                case _:
                    continue
            if last:
                fields, body = self._requests.pop((link, stream))
                answer, content = self._serve(fields[b":method"], fields[b":path"], bytes(body))
                h2.send_response(stream, answer, end_stream=not content)
                if content:
                    h2.send_data(stream, content, end_stream=True)
        while data := h2.data_to_send():
            link.sendall(data)

    def _serve(
        self, method: bytes, path: bytes, body: bytes
    ) -> tuple[list[tuple[bytes, bytes]], bytes]:
        if path == _SESSIONS:
            self._sessions[path := b"%s/%d" % (path, next(self._numbers))] = body
            location = b"http://127.0.0.1:%d%s" % (self._port, path)
            return [(b":status", b"201"), _JSON, (b"location", location)], body
        if path.removesuffix(b"/delete") not in self._sessions:
            return [(b":status", b"404")], b""
        if method == b"POST":
            del self._sessions[path.removesuffix(b"/delete")]
            return [(b":status", b"204")], b""
        return [(b":status", b"200"), _JSON], body or self._sessions[path]
