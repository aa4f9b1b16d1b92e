"""A peer's HTTP/2 server, which knows what became of each answer. It shares no code with nf."""

import contextlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError

from loadtest.faults.voice.calls import Fate
from loadtest.faults.voice.host import Connection, Host


@dataclass(slots=True)
class Exchange:
    """A request, and the stream on which it is to be answered."""

    connection: "Http2Connection"
    stream: int
    method: str
    path: str
    body: bytes = b""


class Http2Connection(Connection):
    """Passes each whole request to `serve`, even one whose stream is reset right behind it."""

    def __init__(self, host: Host, serve: Callable[[Exchange], None]) -> None:
        super().__init__(host)
        self._serve = serve
        self._h2 = H2Connection(H2Configuration(client_side=False))
        self._arriving: dict[int, Exchange] = {}

    def opened(self) -> None:
        self._h2.initiate_connection()
        self.write(self._h2.data_to_send())

    def received(self, data: bytes) -> None:
        try:
            happened = self._h2.receive_data(data)
        except ProtocolError:
            self.close()
            return
        for event in happened:
            self._handle(event)
        self.write(self._h2.data_to_send())

    def answer(self, stream: int, status: int, body: Any, headers: Mapping[str, str]) -> Fate:
        fields = {":status": str(status), **headers}
        if body:
            fields["content-type"] = f"application/{'problem+' * (status >= 400)}json"
        if self.half_open:
            return Fate.SWALLOWED
        if self.dropped_at or not self.open:
            return Fate.CLOSED
        with contextlib.suppress(ProtocolError):
            self._h2.send_headers(stream, list(fields.items()), end_stream=not body)
            if body:
                self._h2.send_data(stream, json.dumps(body).encode(), end_stream=True)
            self.write(self._h2.data_to_send())
            return Fate.SENT
        return Fate.RESET

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            fields = dict(event.headers)
            method, path = fields[b":method"].decode(), fields[b":path"].decode()
            self._arriving[event.stream_id] = Exchange(self, event.stream_id, method, path)
        elif isinstance(event, events.DataReceived):
            self._arriving[event.stream_id].body += event.data
            self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, events.StreamEnded):
            self._serve(self._arriving.pop(event.stream_id))
