import asyncio
import time
from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.http.overload import Overload, bound_for, sender_time
from nf.http.settings import OverloadSettings
from tests.support.bindings import BINDINGS, binding, found, problem, register
from tests.support.node import eventually, metric

ADDRESS = f"{BINDINGS}?ipv4Addr=10.45.0.2"

both = pytest.mark.parametrize("protocol", ["http2", "http1"])


def deadline(milliseconds, sent_ago=0):
    stamp = formatdate(time.time() - sent_ago, usegmt=True).replace(" GMT", ".999 GMT")
    return {"3gpp-sbi-max-rsp-time": str(milliseconds), "3gpp-sbi-sender-timestamp": stamp}


@pytest.fixture
def hold(redis):
    """Makes Redis hold every script, and with it all that follows on that connection."""
    server = redis.servers[0]
    yield lambda: server.call("CLIENT", "PAUSE", 30000, "WRITE")
    server.call("CLIENT", "UNPAUSE")


@given(st.integers(0, 30), st.integers(1, 100_000))
def test_a_more_urgent_request_is_never_shed_first(priority, limit):
    assert 1 <= bound_for(priority + 1, limit) <= bound_for(priority, limit) <= 1.5 * limit


def test_sender_timestamps():
    assert sender_time(b"Sun, 04 Aug 2019 08:49:37.845 GMT") == 1564908577.845
    assert sender_time(b"Sun, 04 Aug 2019 08:49:37 GMT") == 1564908577
    assert [sender_time(text) for text in (b"", b"\xff", b"soon")] == [None] * 3


def test_a_timestamp_is_trusted_as_far_as_our_own_stall_confirms_it(monkeypatch):
    overload, now = Overload(OverloadSettings()), time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now + 30)

    def left(sent_ago):
        headers = {k.encode(): v.encode() for k, v in deadline(0, sent_ago).items()}
        return overload.time_left(b"60000", headers)

    assert left(sent_ago=-3600) == 60
    assert left(sent_ago=10) == pytest.approx(50, abs=2)
    assert left(sent_ago=3600) == pytest.approx(30, abs=2)


@both
async def test_work_is_dropped_when_its_time_has_passed(serve, redis, hold, protocol):
    node = await serve(redis={"timeout": 30}, jobs=False)
    http = node.client(protocol)
    hold()
    blocker = asyncio.ensure_future(register(node.http1))
    await eventually(lambda: metric("nf_requests_in_flight") == 1)
    assert problem(await http.get(ADDRESS, headers=deadline(50)))[:2] == (504, "TIMED_OUT_REQUEST")
    redis.servers[0].call("CLIENT", "UNPAUSE")
    await blocker


@both
async def test_a_skewed_clock_drops_nothing(node, protocol):
    for skew in (3600, -3600):
        response = await node.client(protocol).get(ADDRESS, headers=deadline(10000, skew))
        assert response.status_code == 204


@both
async def test_with_trusted_clocks_late_requests_are_dropped_but_for_deletions(serve, protocol):
    http = (await serve(overload={"trust_sender_clock": True})).client(protocol)
    late = deadline(10000, sent_ago=60)
    assert problem(await http.post(BINDINGS, json=binding(), headers=late))[0] == 504
    assert await found(http, ipv4Addr="10.45.0.2") == 204
    assert (await http.delete(await register(http), headers=late)).status_code == 204


@both
async def test_refusals_past_their_allowance_are_held_but_come(serve, redis, hold, protocol):
    limits = {"max_in_flight": 1, "max_waiting": 0, "prompt_refusals": 1}
    node = await serve(overload=limits, redis={"timeout": 30}, jobs=False)
    hold()
    blocker = asyncio.create_task(register(node.http1))
    await eventually(lambda: metric("nf_requests_in_flight") == 1)
    http = node.client(protocol)
    responses = await asyncio.gather(*(http.post(BINDINGS, json=binding()) for _ in range(10)))
    assert {problem(response)[:2] for response in responses} == {(503, "NF_CONGESTION")}
    assert max(response.elapsed.total_seconds() for response in responses) >= 0.45
    redis.servers[0].call("CLIENT", "UNPAUSE")
    await blocker


@pytest.mark.parametrize(("allowance", "prompt"), [(3, 3), (0, 10)])
def test_the_allowance_of_prompt_refusals(allowance, prompt):
    overload = Overload(OverloadSettings(prompt_refusals=allowance))
    assert sum(overload.may_refuse_now() for _ in range(10)) == prompt
