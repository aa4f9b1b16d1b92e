"""The baseline: discovery as a plain aiohttp and redis-py handler, one await for each request.

It reads the same keys, and neither validates nor counts.
"""

import contextlib
import socket
import subprocess
import sys
from collections.abc import Iterator

import uvloop
from aiohttp import web
from redis.asyncio import Redis

from loadtest.paths import BINDINGS
from nf.bsf.rules import terms
from nf.bsf.rules.record import decode_record, digest
from nf.bsf.store.keys import BUCKETS
from nf.runtime.sockets import listen, url_of


@contextlib.contextmanager
def plain_server(store_url: str) -> Iterator[str]:
    (listener,) = listen("127.0.0.1", 0)
    command = [sys.executable, "-m", "loadtest.bench.plain", store_url, str(listener.fileno())]
    with listener, subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
        try:
            with socket.create_connection(listener.getsockname(), 60) as probe:
                probe.sendall(b"GET / HTTP/1.0\r\n\r\n")
                probe.recv(1)  # It has started.
            yield url_of(listener)
        finally:
            process.kill()


def _serve(store_url: str, descriptor: str) -> None:
    client = Redis.from_url(store_url, max_connections=1024)

    async def discover(request: web.Request) -> web.Response:
        key = BUCKETS + b"pdu:" + digest(terms.ipv4(request.query["ipv4Addr"]))
        (record,) = await client.execute_command("HVALS", key)  # type: ignore[no-untyped-call]
        return web.Response(body=decode_record(record).body, content_type="application/json")

    app = web.Application()
    app.router.add_get(BINDINGS, discover)
    listener = socket.socket(fileno=int(descriptor))
    web.run_app(app, sock=listener, access_log=None, print=None, loop=uvloop.new_event_loop())


if __name__ == "__main__":
    _serve(*sys.argv[1:])
