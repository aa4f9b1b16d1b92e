"""A lean HTTP/2 load generator, for what h2load cannot do: follow a Location, or keep a pace."""

import contextlib
import select
import socket
import ssl
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from time import perf_counter
from urllib.parse import urlsplit

import ngh2

Request = tuple[bytes, bytes, bytes]
"""Method, path and body."""
Answer = tuple[int, bytes]
"""Status and Location."""
Script = Generator[Request, Answer, None]
"""One user: yields a request, and is sent its answer."""

_PATIENCE = 20


@dataclass(frozen=True, slots=True)
class Access:
    """What a server with TLS and tokens asks of a client."""

    tls: ssl.SSLContext
    token: str


class _Connection:
    def __init__(self, url: str, access: Access | None) -> None:
        target = urlsplit(url)
        self.socket = socket.create_connection((target.hostname, target.port), _PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.waiting: dict[int, Script] = {}
        self._answers: dict[int, Answer] = {}
        self._fields = [
            (b":scheme", target.scheme.encode()),
            (b":authority", target.netloc.encode()),
        ]
        if access:
            access.tls.set_alpn_protocols(["h2"])
            self.socket = access.tls.wrap_socket(self.socket, server_hostname=target.hostname)
            self._fields.append((b"authorization", f"Bearer {access.token}".encode()))
        self._h2 = ngh2.Connection(ngh2.Role.CLIENT)
        self._h2.initiate_connection({ngh2.Setting.ENABLE_PUSH: 0})
        self._h2.set_local_window_size(1 << 30)

    def fileno(self) -> int:
        return self.socket.fileno()

    def advance(self, script: Script, answer: Answer | None = None) -> None:
        try:
            method, path, body = script.send(answer) if answer else next(script)
        except StopIteration:
            return
        headers = [(b":method", method), (b":path", path), *self._fields]
        if body:
            headers.append((b"content-type", b"application/json"))
        stream = self._h2.send_request(headers, end_stream=not body)
        if body:
            self._h2.send_data(stream, body, end_stream=True)
        self.waiting[stream] = script

    def flush(self) -> None:
        if data := self._h2.data_to_send():
            self.socket.sendall(data)

    def read(self) -> None:
        if not (data := self.socket.recv(1 << 18)):
            raise ConnectionError("the server closed the connection")
        self._h2.receive_data(data)
        for event in self._h2.events():
            if isinstance(event, ngh2.ResponseReceived):
                fields = dict(event.headers)
                self._answers[event.stream_id] = (
                    int(fields[b":status"]),
                    fields.get(b"location", b""),
                )
            elif isinstance(event, ngh2.StreamClosed):
                answer = self._answers.pop(event.stream_id, (0, b""))
                self.advance(self.waiting.pop(event.stream_id), answer)
        self.flush()


@contextlib.contextmanager
def _connections(url: str, count: int, access: Access | None = None) -> Iterator[list[_Connection]]:
    """At the end of the block, every script started is run to its end."""
    opened = [_Connection(url, access) for _ in range(count)]
    try:
        yield opened
        for connection in opened:
            connection.flush()
        while busy := [connection for connection in opened if connection.waiting]:
            if not (ready := select.select(busy, (), (), _PATIENCE)[0]):
                raise TimeoutError(f"{url} has stopped answering")
            for connection in ready:
                connection.read()
    finally:
        for connection in opened:
            connection.socket.close()


def run_together(
    url: str, scripts: Sequence[Script], connections: int = 4, access: Access | None = None
) -> None:
    with _connections(url, connections, access) as opened:
        for number, script in enumerate(scripts):
            opened[number % connections].advance(script)


def ask_once(url: str, path: str) -> None:
    """Raises unless a GET of `path` gets an answer, of whatever status."""

    def user() -> Script:
        status, _ = yield b"GET", path.encode(), b""
        if not status:
            raise ConnectionError("the server reset the request")

    run_together(url, [user()], connections=1)


def run_paced(url: str, scripts: Sequence[Script], rate: float) -> None:
    """Starts the scripts evenly, however the earlier ones fare."""
    with _connections(url, 4) as opened:
        started = perf_counter()
        for number, script in enumerate(scripts):
            while perf_counter() < started + number / rate:
                for connection in select.select(opened, (), (), 0)[0]:
                    connection.read()
            opened[number % 4].advance(script)
            opened[number % 4].flush()
