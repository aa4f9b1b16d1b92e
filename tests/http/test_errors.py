"""Every refusal is a ProblemDetails, on either protocol."""

import random

import pytest

from tests.support.bindings import BINDINGS, BSF, binding, problem
from tests.support.wire import rest_of, socket_to

JSON = {"content-type": "application/json"}
ADDRESS = f"{BINDINGS}?ipv4Addr=10.45.0.2"


@pytest.fixture(params=["http2", "http1"])
def http(request, node):
    return node.client(request.param)


async def test_unknown_paths_versions_and_methods(http):
    for path in ("/", f"{BSF}/other", f"{BINDINGS}/", f"{BINDINGS}/a/b"):
        assert problem(await http.get(path))[:2] == (404, "RESOURCE_URI_STRUCTURE_NOT_FOUND")
    assert problem(await http.get("/nbsf-management/v2/pcfBindings"))[:2] == (400, "INVALID_API")
    assert problem(await http.delete(f"{BINDINGS}/%ff"))[0] == 400
    for path, allowed in [(BINDINGS, "GET, POST"), (f"{BINDINGS}/1", "DELETE, GET, PATCH")]:
        response = await http.put(path, json={})
        assert (problem(response)[0], response.headers["allow"]) == (405, allowed)
    assert (await http.head(BINDINGS)).status_code == 405


async def test_content_negotiation(http):
    for accept in ("text/html", "application/json;q=0, */*", "application/problem+json"):
        response = await http.get(ADDRESS, headers={"accept": accept})
        assert problem(response)[::2] == (406, "header Accept")
    for accept in ("", "*/*", "Application/JSON; charset=utf-8", "text/html, application/*;q=0.1"):
        assert (await http.get(ADDRESS, headers={"accept": accept})).status_code == 204
    repeated = [("accept", "application/json"), ("accept", "text/html")]
    assert (await http.get(ADDRESS, headers=repeated)).status_code == 204

    for headers in ({}, {"content-type": "text/plain"}, JSON | {"content-encoding": "gzip"}):
        assert problem(await http.post(BINDINGS, content=b"{}", headers=headers))[0] == 415
    with_charset = {"content-type": "Application/JSON; charset=utf-8"}
    assert (await http.post(BINDINGS, json=binding(), headers=with_charset)).status_code == 201


async def test_bodies_that_are_not_json_objects(http):
    nested = b'{"a":' * 40 + b"1" + b"}" * 40
    for body in (
        b"",
        b"{",
        b"[]",
        b"null",
        b'"\xff"',
        b'"\\ud800"',
        b"1e999",
        nested,
        b"[" * 60000,
    ):
        response = await http.post(BINDINGS, content=body, headers=JSON)
        assert problem(response)[:2] == (400, "INVALID_MSG_FORMAT"), body[:20]


async def test_bodies_and_uris_past_the_limits(http):
    async def undeclared():
        for _ in range(17):
            yield b" " * 65536

    for content in (b" " * (2**20 + 1), undeclared()):
        assert problem(await http.post(BINDINGS, content=content, headers=JSON))[0] == 413
    for length in (8192, 40000):
        assert problem(await http.get(f"{ADDRESS}&dnn={'x' * length}"))[0] == 414
    assert (await http.get(ADDRESS)).status_code == 204


async def test_mangled_bindings_never_give_a_server_error(serve):
    http, rng = (await serve(checked=False)).http, random.Random(7)
    odd = [None, True, -1, 2**64, 1.5, "", "\0", "é" * 600, [], [None], [[]], {}, {"sst": None}]
    members = [*binding(), "ipv6Prefix", "paraCom", "pcfIpEndPoints", "recoveryTime", "suppFeat"]
    for _ in range(300):
        body = binding() | {name: rng.choice(odd) for name in rng.sample(members, 2)}
        assert (await http.post(BINDINGS, json=body)).status_code in (201, 400), body


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"NOT HTTP AT ALL\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nhost: a\r\nx: " + b"y" * 20000 + b"\r\n\r\n", 431),
        (b"POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\nzz\r\n", 400),
        (b"POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 99999999999\r\n\r\n", 413),
    ],
    ids=["garbage", "long header", "bad chunk", "huge body"],
)
async def test_what_the_http1_parser_rejects(node, sent, status):
    async with socket_to(node.port) as (reader, writer):
        writer.write(sent)
        head = await reader.readuntil(b"\r\n\r\n")
        assert int(head.split()[1]) == status
        assert b"application/problem+json" in head
        writer.write_eof()
        assert b'"status":%d' % status in await rest_of(reader)


async def test_a_service_that_is_switched_off_has_no_routes(serve):
    paths = {
        "bsf": ADDRESS,
        "pfd": "/nnef-pfdmanagement/v1/applications/x",
        "bdt": "/npcf-bdtpolicycontrol/v1/bdtpolicies/x",
    }
    for off in paths:
        http = (await serve(**{off: {"enabled": False}})).http
        for service, path in paths.items():
            unrouted = b"RESOURCE_URI_STRUCTURE_NOT_FOUND" in (await http.get(path)).content
            assert unrouted == (service == off)
