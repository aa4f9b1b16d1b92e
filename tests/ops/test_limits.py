"""The limits of the ops port, and how the admin API answers what names no operation."""

import asyncio
import json
from urllib.parse import quote

import httpx
import pytest

from nf.ops.admin import serve_operations
from nf.ops.operations import Operations
from nf.ops.server import ops_application, serving_ops
from nf.ops.settings import OpsSettings
from nf.runtime.sockets import listen, url_of
from tests.support.node import client, eventually, metric
from tests.support.wire import rest_of, socket_to

ADMIN = "/admin/v1"


async def raw(node, line, *fields):
    """The status and the body of the first response to a request that has no body."""
    async with socket_to(httpx.URL(node.ops_url).port) as (reader, writer):
        head = [f"{line} HTTP/1.1", "host: localhost", "connection: close", *fields, "", ""]
        writer.write("\r\n".join(head).encode())
        head, _, body = (await rest_of(reader)).partition(b"\r\n\r\n")
    assert b"application/problem+json" in head
    return int(head.split()[1]), json.loads(body)


@pytest.mark.parametrize(
    ("line", "field", "status", "named"),
    [
        (f"GET {ADMIN}/nrf?{'a' * 8200}", "x: y", 414, "8192"),
        (f"GET {ADMIN}/nrf?{'a' * 30000}", "x: y", 414, "8192"),
        ("GET /healthz", f"x: {'a' * 17000}", 431, "16384"),
        ("GET /healthz", "authorization: hunter2\x01", 400, "not a valid HTTP request"),
        (f"GET {ADMIN}/pfd/applications/%ff", "x: y", 400, "percent-encoded"),
        (f"GET {ADMIN}/nothing", "x: y", 404, "no resource"),
        ("GET /nothing", "x: y", 404, "/healthz"),
        ("GET /admin/v2/nrf", "x: y", 400, "/admin/v1/"),
        (f"PUT {ADMIN}/bdt/degradations", "x: y", 405, "GET, POST"),
        ("POST /readyz", "x: y", 405, "GET"),
        (f"POST {ADMIN}/bsf/purge", "content-type: text/plain", 415, "application/json"),
    ],
    ids=lambda value: str(value)[:40],
)
async def test_a_refusal_is_a_problem_that_names_its_cause(node, line, field, status, named):
    answered, problem = await raw(node, line, field)
    assert (answered, problem["status"]) == (status, status)
    assert named in problem["detail"]
    assert "hunter2" not in str(problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "token", "length", "status"),
    [
        ("/bsf/purge", "s3cret", (1 << 20) + 1, 413),
        ("/pfd/apply", "s3cret", (16 << 20) + 1, 413),
        ("/pfd/apply", "wrong", 10, 401),
    ],
)
async def test_a_body_that_would_be_refused_is_not_invited(serve, path, token, length, status):
    node = await serve(ops={"admin_token": "s3cret"})
    fields = ("expect: 100-continue", f"content-length: {length}", f"authorization: Bearer {token}")
    assert (await raw(node, f"POST {ADMIN}{path}", *fields))[0] == status


async def test_an_id_in_a_path_may_hold_any_character(node):
    names = ["{a}", "a/b", "100%", "%2F", "a+b"]
    table = "applicationId,pfdId,url\n" + "".join(f"{name},p,u\n" for name in names)
    await node.ops.post(f"{ADMIN}/pfd/apply", content=table)
    for name in names:
        shown = await node.ops.get(f"{ADMIN}/pfd/applications/{quote(name, safe='')}")
        assert shown.json()["applicationId"] == name


async def test_requests_past_the_sixty_fourth_in_flight_are_refused_and_counted():
    release, entered, operations = asyncio.Event(), [], Operations()

    @operations.get("/slow")
    async def wait_for_release() -> int:
        entered.append(True)
        await release.wait()
        return 1

    application, (listener,) = ops_application(None, None), listen("127.0.0.1", 0)
    serve_operations(application, operations, OpsSettings(), None)
    url = url_of(listener)
    async with serving_ops(listener, application), client(url, http2=False, checked=False) as ops:
        waiting = [asyncio.create_task(ops.get(f"{ADMIN}/slow")) for _ in range(64)]
        await eventually(lambda: len(entered) == 64)
        assert (await ops.get(f"{ADMIN}/slow")).json()["cause"] == "NF_CONGESTION"
        assert (await ops.get("/healthz")).status_code == 200
        release.set()
        await asyncio.gather(*waiting)
        assert (await ops.get(f"{ADMIN}/slow")).status_code == 200
    labels = {"service": "admin", "operation": "wait_for_release"}
    assert [metric("nf_requests_total", status=s, **labels) for s in ("200", "503")] == [65, 1]
