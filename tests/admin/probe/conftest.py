import asyncio
import contextlib
import os
import socket

import msgspec
import pytest

from nf import __version__
from nf.admin.probe import targets
from nf.admin.probe.access import Access
from nf.admin.probe.run import Probe
from nf.config import Settings
from nf.ops.component import running
from nf.ops.listening import listening
from nf.ops.replicas import Replica, announce, live_replicas
from tests.support.node import eventually


class Steps(list):
    def outcomes(self):
        return {each.step: each.outcome for each in self}

    def of(self, name, target=""):
        (only,) = (each for each in self if each.step == name and each.target.endswith(target))
        return only.outcome, only.detail

    @property
    def failed(self):
        return [each for each in self if each.outcome == "failed"]


@pytest.fixture
def probe(redis):
    """`await probe(url, bsf={…})`: a probe in this process. Without a URL, of the replicas."""

    async def run(*urls, tokens=(), pair=None, seconds=20, skip_denied=False, **tables):
        tables = {"redis": {"url": redis.url, "timeout": 20}, **tables}
        settings, steps = msgspec.convert(tables, Settings), Steps()
        files = (str(pair.cert), str(pair.key)) if pair else ("", "")
        access = Access(settings, list(map(str, tokens)), *files)
        probing = Probe(settings, access, steps.extend, seconds=seconds, skip_denied=skip_denied)
        await probing.run(targets.of_urls(urls, settings), replicas=not urls)
        return steps

    return run


@pytest.fixture
async def announced(store):
    """`await announced(node)` has a replica in this process say where it listens, as others do."""
    async with contextlib.AsyncExitStack() as stack:

        async def add(node, diameter="aaa", **members):
            port = f"{diameter}://127.0.0.1:{node.diameter_port}" if node.diameter_port else ""
            said = listening(node.app.settings.server, node.url, node.ops_url, port)
            process = socket.gethostname(), os.getpid(), __version__, 0, 1, True
            replica = msgspec.structs.replace(Replica(*process, listening=said), **members)
            await stack.enter_async_context(running([lambda: announce(store, lambda: replica)]))

            async def is_listed():
                return replica in await live_replicas(store)

            await eventually(is_listed)
            return node

        yield add


@pytest.fixture
async def stranger():
    """`await stranger(talk)` gives the port of a server that hands each connection to `talk`."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(talk):
            def accept(reader, writer):
                stack.callback(writer.close)
                talk(writer)

            server = await asyncio.start_server(accept, "127.0.0.1", 0)
            stack.callback(server.close)
            return server.sockets[0].getsockname()[1]

        yield start
