"""The metrics that count calls apart from IMS registrations."""

import asyncio
from collections import Counter

import pytest
from prometheus_client import REGISTRY

from loadtest.rx.messages import PCSCF, aar, termination
from nf.base.metrics import FastCounter
from nf.rx import metrics
from nf.rx.procedures import counting
from nf.rx.store.keys import name_for
from nf.rx.store.lists import Between
from tests.support.calls import again, as_kamailio, audio, signalling
from tests.support.node import client, eventually, metric
from tests.support.rx import PCF1, PCF2, UE, bind

UNBOUND = "10.9.9.9"


def attempts():
    return Counter(metrics.CALL_ATTEMPTS.labels())


@pytest.mark.parametrize("history", [True, False])
@pytest.mark.parametrize("translated", [False, True])
async def test_a_call_counts_once_and_a_registration_never(core, pcf, history, translated):
    await core.pcf()
    node = await core.replica({"history": {"enabled": history}}, n5=True)
    await (pcf.bind(node.http) if translated else bind(node.http))
    pcscf, before = await core.pcscf(node), attempts()
    first = aar("call", UE, audio())
    for request, result in (
        (aar("registration", UE, signalling()), 2001),
        (aar("refused registration", UNBOUND, signalling()), 5065),
        (first, 2001),
        (again(first), 2001),
        (aar("call", UE, audio(rate=20000)), 2001),
        (aar("both", UE, signalling(), audio()), 2001),
        (aar("kamailio", UE, *as_kamailio(0)), 2001),
        (termination("kamailio"), 2001),
        (aar("refused", UNBOUND, audio()), 5065),
        (aar("forgotten", UE, audio(), Rx_Request_Type=1), 5002),
    ):
        assert (await pcscf.ask(request)).result == result
    assert attempts() - before == {"accepted": 3, "no_binding": 1}

    async with client(node.ops_url, http2=False, checked=False) as ops:

        async def counted():
            await ops.get("/metrics")
            names = ("nf_rx_sessions", "nf_rx_calls")
            return [metric(n, role=role) for n in names for role in ("pcscf", "pcf")] == [
                3,
                3,
                2,
                2,
            ]

        await eventually(counted)


@pytest.mark.parametrize("translated", [False, True])
async def test_copies_that_reach_two_replicas_at_once_count_once(core, pcf, translated):
    await core.pcf()
    nodes = [await core.replica(n5=True, timeout=20) for _ in range(2)]
    await (pcf.bind(nodes[0].http) if translated else bind(nodes[0].http))
    (one, other), before = [await core.pcscf(node) for node in nodes], attempts()
    for number in range(3):
        first = aar(f"call {number}", UE, audio())
        await asyncio.gather(one.ask(first), other.ask(again(first)))
    assert attempts() - before == {"accepted": 3}


@pytest.mark.parametrize("has_binding", [False, True])
async def test_a_call_that_the_fallback_cannot_place_has_failed(core, has_binding):
    await core.pcf(PCF1, lambda request: 5065)
    await core.pcf(PCF2, lambda request: 5065 if has_binding else 5012)
    node = await core.replica(fallback=[PCF2])
    if has_binding:
        await bind(node.http)
    pcscf, before = await core.pcscf(node), attempts()
    assert (await pcscf.ask(aar("s", UE, audio()))).result == (5065 if has_binding else 5012)

    async with client(node.ops_url, http2=False, checked=False) as ops:

        async def outcomes():
            calls = (await ops.get("/admin/v1/history/calls")).json()["items"]
            return [call["outcome"] for call in calls]

        assert await eventually(outcomes) == ["failed"]
    assert attempts() - before == {"peer_refused": 1}


@pytest.mark.any_topology
async def test_the_sweep_mends_the_count_of_calls(core, store):
    await core.pcf()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("call", UE, audio())), await pcscf.ask(aar("other", UE, signalling()))
    await core.stop_replicas()
    key = Between(PCSCF.encode(), PCF1.encode()).calls_key
    assert await store.write("ZREM", key, name_for(b"call"))
    await store.write("ZADD", key, 0, name_for(b"other"), 0, name_for(b"gone"))
    await core.replica()

    async def is_mended():
        return await store.read("ZRANGE", key, 0, -1) == [name_for(b"call")]

    await eventually(is_mended)


def test_peers_cannot_make_series_without_end(monkeypatch):
    counter = FastCounter("attempts", "", ("role", "peer", "outcome"))
    REGISTRY.unregister(counter)
    monkeypatch.setattr(metrics, "PEER_CALL_ATTEMPTS", counter)
    monkeypatch.setattr(counting, "_named", {"pcscf": {}})
    for name in (b'no "host" name', *(b"pcscf%d" % number for number in range(100))):
        counting.count_attempts([(name, b"", "")])
    (family,) = counter.collect()
    counts = {
        s.labels["peer"]: s.value for s in family.samples if s.labels["outcome"] == "accepted"
    }
    assert (len(counts), counts["other"]) == (counting.MOST_LABELS + 1, 101 - counting.MOST_LABELS)
