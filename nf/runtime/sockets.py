"""Listening sockets. The supervisor holds them, so a worker's death refuses no connection."""

import errno
import os
import socket
import sys
import time

from nf.base.errors import UserError
from nf.sbi.message import authority_of

_BACKLOG = 2048
# The workers of an nf that was just killed need a moment to notice, and to free the port.
_WAIT_FOR_PORT_SECONDS = 2.0


def listen(host: str, port: int, count: int = 1) -> list[socket.socket]:
    """One socket for each of `count` workers, all on the same port."""
    try:
        # A first bind without SO_REUSEPORT keeps us from sharing another program's port.
        first = _bind_when_free(host, port)
        if count == 1 or sys.platform != "linux":
            return [first, *(first.dup() for _ in range(count - 1))]
        port = first.getsockname()[1]
        first.close()
        # Linux spreads connections evenly over these; on one socket the quickest worker takes all.
        return [_bind(host, port, reuse_port=True) for _ in range(count)]
    except (socket.gaierror, UnicodeError):
        raise UserError(f"cannot listen on {host}: no such address") from None
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise UserError(f"cannot listen on {authority_of(host, port)}: {reason}") from None


def url_of(listener: socket.socket, scheme: str = "http") -> str:
    return f"{scheme}://{authority_of(*listener.getsockname()[:2])}"


def _bind_when_free(host: str, port: int) -> socket.socket:
    deadline = time.monotonic() + _WAIT_FOR_PORT_SECONDS
    while True:
        try:
            return _bind(host, port, reuse_port=False)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _bind(host: str, port: int, reuse_port: bool) -> socket.socket:
    found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return socket.create_server(
        address,
        family=family,
        backlog=_BACKLOG,
        reuse_port=reuse_port,
        dualstack_ipv6=address[0] == "::",
    )
