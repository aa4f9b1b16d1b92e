"""An HTTP/2 PING, which only a running server answers, and which changes nothing there.

Unlike `Client.probe`, it is sent over a connection that the probe has dialled for itself.
"""

import asyncio
import contextlib

from nf.admin.probe.dialling import Stream
from nf.admin.probe.steps import FailedError

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_SETTINGS, _PING, _GOAWAY = 4, 6, 7
_ACK = 1
_HEADER_BYTES = 9
_MAX_FRAME_BYTES = 1 << 14


async def ping(stream: Stream) -> str:
    """Returns the protocol in which the server has answered, and closes the connection."""
    with contextlib.closing(stream.writer):
        try:
            stream.send(_PREFACE + _frame(_SETTINGS) + _frame(_PING, bytes(8)))
            while (header := await stream.reader.readexactly(_HEADER_BYTES))[:5] != b"HTTP/":
                length, kind, is_ack = int.from_bytes(header[:3]), header[3], header[4] & _ACK
                if length > _MAX_FRAME_BYTES:
                    raise FailedError("the answer is not HTTP")
                await stream.reader.readexactly(length)
                if kind == _SETTINGS and not is_ack:
                    stream.send(_frame(_SETTINGS, flags=_ACK))
                elif kind == _PING and is_ack:
                    stream.send(_frame(_GOAWAY, bytes(8)))
                    return "HTTP/2"
        except (asyncio.IncompleteReadError, OSError):
            raise FailedError("the connection was closed without an answer") from None
    return "HTTP/1.1"


def _frame(kind: int, payload: bytes = b"", flags: int = 0) -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + bytes(4) + payload
