"""The framing of HTTP/1.1, byte for byte."""

import asyncio
import json
import random

import pytest

from tests.support.bindings import BINDINGS, binding, register
from tests.support.wire import rest_of, socket_to

BODY = json.dumps(binding()).encode()
POST = f"POST {BINDINGS} HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\n".encode()


def get(address="10.45.0.2", *fields, method="GET", version="1.1"):
    lines = [f"{method} {BINDINGS}?ipv4Addr={address} HTTP/{version}", "host: a", *fields]
    return "\r\n".join([*lines, "", ""]).encode()


def post(*fields):
    return POST + b"".join(fields) + b"content-length: %d\r\n\r\n%b" % (len(BODY), BODY)


async def answer(reader, *, head_only=False):
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    fields = dict(line.split(": ", 1) for line in lines)
    length = 0 if head_only else int(fields.get("content-length", 0))
    return int(first.split()[1]), fields, await reader.readexactly(length)


@pytest.mark.parametrize("seed", range(3))
async def test_pipelined_requests_are_answered_in_order_however_they_are_cut(node, seed):
    halves = BODY[:9], BODY[9:]
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(half), half) for half in halves)
    chunked = POST + b"transfer-encoding: chunked\r\n\r\n" + chunks + b"0\r\n\r\n"
    sent = get() + post() + (get() + get("x") + chunked + get("10.0.0.9")) * 100
    rng = random.Random(seed)
    async with socket_to(node.port) as (reader, writer):
        while sent:
            size = rng.choice([1, 7, 300, 40000][: seed + 2])
            writer.write(sent[:size])
            sent = sent[size:]
            await asyncio.sleep(0)
        statuses = [(await answer(reader))[0] for _ in range(402)]
    assert statuses == [204, 201, *[200, 400, 201, 204] * 100]


async def test_answers_without_a_body_leave_the_connection_usable(node):
    async with socket_to(node.port) as (reader, writer):
        writer.write(get(method="HEAD") + get() + get())
        status, fields, _ = await answer(reader, head_only=True)
        assert (status, int(fields["content-length"]) > 0) == (405, True)
        for _ in range(2):
            status, fields, _ = await answer(reader)
            assert (status, fields.keys()) == (204, {"date", "server"})


@pytest.mark.parametrize(
    ("first", "said"),
    [
        (get("10.45.0.2", "Connection: close"), "close"),
        (get(version="1.0"), "close"),
        (get("10.45.0.2", "connection: upgrade", "upgrade: websocket"), "close"),
        (get("10.45.0.2", "Connection: keep-alive", version="1.0"), "keep-alive"),
    ],
)
async def test_the_connection_ends_or_stays_as_the_answer_says(node, first, said):
    await register(node.http)
    async with socket_to(node.port) as (reader, writer):
        writer.write(first)
        status, fields, body = await answer(reader)
        assert (status, fields["connection"], json.loads(body)) == (200, said, binding())
        writer.write(get("10.45.0.2", "connection: close"))
        assert (b" 200 " in await rest_of(reader)) == (said == "keep-alive")


async def test_an_offer_to_upgrade_to_http2_is_passed_over(node):
    async with socket_to(node.port) as (reader, writer):
        writer.write(post(b"connection: upgrade, http2-settings\r\nupgrade: h2c\r\n"))
        assert (await answer(reader))[0] == 201
        writer.write(get())
        assert (await answer(reader))[0] == 200


async def test_a_target_in_absolute_form_is_served(node):
    async with socket_to(node.port) as (reader, writer):
        writer.write(get().replace(b"GET /", b"GET http://a/"))
        assert (await answer(reader))[0] == 204


@pytest.mark.parametrize(
    "broken",
    [
        POST + b"content-length: 2\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"content-length: 2\r\ncontent-length: 3\r\n\r\n{} ",
        POST + b"content-length: two\r\n\r\n{}",
        POST + b"content-length: " + b"0" * 5000 + b"2\r\n\r\n{}",
    ],
    ids=["two framings", "two lengths", "a word", "endless zeros"],
)
async def test_nothing_is_served_after_a_request_whose_end_is_in_doubt(node, broken):
    async with socket_to(node.port) as (reader, writer):
        writer.write(broken + post())
        status, fields, _ = await answer(reader)
        assert (status, fields["connection"], await rest_of(reader)) == (400, "close", b"")
    assert (await node.http.get(f"{BINDINGS}?ipv4Addr=10.45.0.2")).status_code == 204


async def test_an_empty_line_between_requests_is_not_taken_for_a_slow_one(serve):
    node = await serve(server={"request_timeout": 0.1})
    async with socket_to(node.port) as (reader, writer):
        for _ in range(2):
            writer.write(get())
            assert (await answer(reader))[0] == 204
            writer.write(b"\r\n")
            await asyncio.sleep(0.5)
