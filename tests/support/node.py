"""A whole replica inside the test's process, on real sockets and a real Redis."""

import asyncio
import contextlib
import inspect
import time
from dataclasses import dataclass

import httpx
import msgspec
from prometheus_client import REGISTRY

from nf.admin.routes import add_admin
from nf.app import App
from nf.base.hosts import is_loopback
from nf.config import Settings
from nf.console.routes import add_console
from nf.ops import exposition
from nf.ops.component import running
from nf.ops.server import ops_application, serving_ops
from nf.runtime.sockets import listen, url_of
from nf.services import open_services
from tests.support import contract


@dataclass
class Node:
    app: App
    url: str
    ops_url: str
    http: httpx.AsyncClient
    http1: httpx.AsyncClient
    ops: httpx.AsyncClient
    diameter_port: int

    @property
    def port(self):
        return httpx.URL(self.url).port

    def client(self, protocol):
        return {"http2": self.http, "http1": self.http1}[protocol]


def client(base_url="", *, http2=True, checked=True, **options):
    """A client that shares no code with our server, and holds each response to the OpenAPI."""

    async def stay_on_loopback(request):
        # A Location under a made-up API root must not be followed there.
        assert is_loopback(request.url.host), f"{request.url.host} is not a server of this test"

    async def check(response):
        await response.aread()
        contract.check_response(response)

    return httpx.AsyncClient(
        base_url=base_url,
        http1=not http2,
        http2=http2,
        trust_env=False,
        event_hooks={
            "request": [stay_on_loopback],
            "response": [check] if checked else [],
        },
        # Loading the system's CAs takes longer than most tests.
        **{"timeout": 20, "verify": False, **options},
    )


@contextlib.asynccontextmanager
async def start_node(store_url, *, jobs=True, checked=True, **tables):
    """`tables` are sections of the settings. `jobs=False` leaves out the background work."""
    tables["notifier"] = {"retry_initial": 0.05, "retry_max": 0.2, **tables.get("notifier", {})}
    settings = msgspec.convert(tables, Settings)
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        app = App(await enter(open_services(settings, store_url)))
        port = tables.get("server", {}).get("port", 0)
        (sbi,), (ops,) = listen("127.0.0.1", port), listen("127.0.0.1", 0)
        tls = app.services.certificates.server_context()
        url, ops_url = url_of(sbi, "https" if tls else "http"), url_of(ops)

        async def why_unready():
            return ""

        async def scrape():
            for gauge in (*app.gauges, app.backlog_gauges):
                await gauge()
            return exposition.render(exposition.snapshot())

        diameter = listen(settings.diameter.host or "127.0.0.1", 0) if app.services.rx else []
        diameter_port = diameter[0].getsockname()[1] if diameter else 0
        await enter(running(app.common_jobs))
        await enter(app.serving(sbi, *diameter))
        operating = ops_application(why_unready, scrape)
        add_admin(operating, app.services)
        add_console(operating, app.services)
        await enter(serving_ops(ops, operating))
        notifier = [app.notify] if settings.notifier.enabled else []
        await enter(running([*notifier, *(app.jobs if jobs else [])]))
        yield Node(
            app,
            url,
            ops_url,
            await enter(client(url, checked=checked)),
            await enter(client(url, http2=False, checked=checked)),
            await enter(client(ops_url, http2=False, checked=False)),
            diameter_port,
        )


def metric(name, **labels):
    """The sum of this process's matching samples. Counters carry over from test to test."""
    return sum(
        sample.value
        for family in REGISTRY.collect()
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )


async def eventually(condition, seconds=20):
    """Waits until `condition()`, awaited if need be, is true, and returns its value."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        await asyncio.sleep(0.02)
