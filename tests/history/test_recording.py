"""What the procedures write to the history."""

import asyncio
import contextlib
import json
import logging

import msgspec
import pytest

from loadtest.rx import messages
from nf.base.logs import JsonFormatter
from tests.support.bindings import BINDINGS, SUPI, binding, discover, patch, register
from tests.support.dump import dump
from tests.support.failover import Failover, advised, replicated
from tests.support.history import history, steps, wanted
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, start_node
from tests.support.rx import PCF1, PCF2, UE, bind, from_pcf

OTHER = "imsi-001010000000002"
PARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.mark.any_topology
async def test_a_binding_s_changes_failures_and_misses_are_kept_and_hits_are_not(node):
    headers = {"traceparent": PARENT, "3gpp-sbi-correlation-info": SUPI, "user-agent": "PCF-1"}
    path = (await node.http.post(BINDINGS, json=binding(), headers=headers)).headers["location"]
    await discover(node.http, ipv4Addr=UE)
    await discover(node.http, ipv4Addr=UE, dnn="ims")
    await patch(node.http, path, {"ipv4Addr": "10.45.0.3"})
    await node.http.delete(path)
    await node.http.delete(path)
    await node.http.delete(f"{BINDINGS}/unknown", headers=headers)
    await discover(node.http, ipv4Addr="10.45.0.3")
    events = await history(node, 7, supi=SUPI)
    assert steps(events) == [
        ("bsf.register", "201", ""),
        ("bsf.discover", "204", "binding_differs"),
        ("bsf.update", "200", ""),
        ("bsf.deregister", "204", ""),
        ("bsf.deregister", "404", "not_found"),
        ("bsf.deregister", "404", "not_found"),
        ("bsf.discover", "204", "no_binding"),
    ]
    first = events[0]
    assert (first.peer, first.pcf, first.dnn) == ("PCF 127.0.0.1", "pcf.example.org", "internet")
    assert (first.traceparent, first.correlation, first.result_name) == (PARENT, SUPI, "Created")
    assert path.endswith(first.binding_id)
    assert events[2].addresses == [UE, "10.45.0.3"]


async def test_a_miss_is_explained_by_the_nearest_binding(node):
    await register(node.http, ipDomain="east", dnn="a")
    await register(node.http, ipDomain="west", dnn="b", supi=OTHER)
    for domain in ("east", "west"):
        await discover(node.http, ipv4Addr=UE, ipDomain=domain, dnn="ims")
    assert [event.why for event in await history(node, 2, errors=True)] == [
        f"a binding has this address, but its dnn is {dnn} (asked: ims)" for dnn in "ab"
    ]


async def test_a_miss_keeps_its_reason_in_a_dialect_that_answers_404(serve):
    node = await serve(bsf={"dialect": "early-r15"}, jobs=False)
    await register(node.http)
    await discover(node.http, ipv4Addr=UE, dnn="ims")
    (miss,) = await history(node, 1, errors=True)
    assert miss.result == "404"
    assert miss.why == "a binding has this address, but its dnn is internet (asked: ims)"


async def test_a_write_that_outlasts_its_peer_s_patience_is_recorded_when_it_ends(serve, redis):
    node = await serve(jobs=False)
    await register(node.http, supi=OTHER, ipv4Addr="10.45.0.9")
    redis.primaries[0].call("CLIENT", "PAUSE", 60_000, "WRITE")
    try:
        headers = {"3gpp-sbi-max-rsp-time": "200"}
        assert (await node.http.post(BINDINGS, json=binding(), headers=headers)).status_code == 503
    finally:
        redis.primaries[0].call("CLIENT", "UNPAUSE")
    assert steps(await history(node, 2, supi=SUPI)) == [
        ("bsf.register", "503", "store_unavailable"),
        ("bsf.register", "", "held"),
    ]


async def test_a_binding_that_goes_without_its_pcf_asking_says_why(serve):
    node = await serve(bsf={"replace": "always"})
    await register(node.http)
    path = await register(node.http, supi=OTHER)
    await node.ops.delete(f"/admin/v1/bsf/bindings/{path.rpartition('/')[2]}")
    assert steps(await history(node, 2, supi=SUPI))[1] == ("bsf.remove", "", "replaced")
    assert steps(await history(node, 2, supi=OTHER))[1] == ("bsf.remove", "", "operator")


async def test_each_step_of_a_proxied_call_names_its_ue_and_both_peers(core):
    pcf, node = await core.pcf(), await core.replica()
    pcscf = await core.pcscf(node)
    await bind(node.http)
    await pcscf.ask(messages.aar("s", UE))
    await pcf.ask(from_pcf(messages.RAR, "s"))
    await pcscf.ask(messages.termination("s"))
    events = await history(node, 3, session="s")
    assert [(e.operation, e.peer, e.onward, e.onward_result) for e in events] == [
        ("rx.AAR", messages.PCSCF, "AAR", "2001"),
        ("rx.RAR", PCF1, "RAR", "2001"),
        ("rx.STR", messages.PCSCF, "STR", "2001"),
    ]
    assert {(e.supi, e.pcf, e.result_name) for e in events} == {(SUPI, PCF1, "DIAMETER_SUCCESS")}


async def test_a_translated_call_has_its_steps_at_the_pcf(core):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http, dnn="ims")
        pcscf = await core.pcscf(node)
        await pcscf.ask(messages.aar("s", UE, messages.voice()))
        await pcscf.ask(messages.aar("s", UE, messages.voice()))
        await pcf.terminate()
        await pcscf.ask(messages.termination("s"))
        events = await history(node, 7, supi=SUPI, only_calls=True)
        for more in ({}, {"supi": SUPI}):
            assert await history(node, 7, address=UE, session="s", **more) == events
        assert not await history(node, 0, address="10.45.0.3")
    assert [(e.onward, e.onward_result, e.pcf) for e in events[:2]] == [
        ("create", "201", pcf.url),
        ("update", "204", pcf.url),
    ]
    assert sorted(steps(events[2:])) == [
        ("rx.ASR", "2001", ""),
        ("rx.STR", "2001", ""),
        ("rx.delete_at_pcf", "204", ""),
        ("rx.end", "", "pcf_aborted"),
        ("rx.terminate", "204", ""),
    ]
    assert {event.session for event in events} == {"s"}


async def test_each_way_for_a_call_to_fail_has_its_own_reason(core):
    async def respond(request):
        if request["Session-Id"] == "silent" and request.command == messages.AAR:
            await asyncio.sleep(60)
        return 5063 if request["Session-Id"] == "refused" else 2001

    await core.pcf(respond=respond)
    await (await core.pcf(PCF2)).stop()
    node = await core.replica(timeout=1)
    pcscf = await core.pcscf(node)
    await bind(node.http)
    await bind(node.http, PCF2, ipv4Addr="10.45.0.3", supi=OTHER)
    await register(node.http, ipv4Addr="10.45.0.4", supi=None)
    await bind(node.http, ipv4Addr="10.45.0.5", supi=None, ipDomain="a")
    await bind(node.http, PCF2, ipv4Addr="10.45.0.5", supi=None, ipDomain="b")
    await pcscf.ask(messages.aar("taken", UE))
    asked = {
        "no_binding": messages.aar("nobody", "10.9.9.9"),
        "binding_differs": messages.aar("dnn", UE, Called_Station_Id="ims"),
        "peer_refused": messages.aar("refused", UE),
        "peer_unreachable": messages.aar("dead", "10.45.0.3"),
        "n5_off": messages.aar("n5", "10.45.0.4"),
        "several_bindings": messages.aar("two", "10.45.0.5"),
        "session_id_in_use": messages.aar("taken", "10.45.0.3"),
        "unknown_session": messages.termination("never"),
        "peer_silent": messages.aar("silent", UE),
    }
    for request in asked.values():
        await pcscf.ask(request)
    failures = [e for e in await history(node, len(asked), errors=True) if e.kind == "diameter"]
    assert [event.reason for event in failures] == list(asked)
    by_reason = {event.reason: event for event in failures}
    assert by_reason["no_binding"].result_name == "IP-CAN_SESSION_NOT_AVAILABLE"
    assert by_reason["session_id_in_use"].supi == OTHER
    assert {e.reason: e.onward_result for e in failures if e.onward} == {
        "peer_refused": "5063",
        "peer_silent": "",
    }


async def test_a_failed_search_names_the_pcf_whose_answer_counts(core):
    await core.pcf(respond=lambda _: 5065)
    await core.pcf(PCF2, respond=lambda request: 3004 if request["Session-Id"] == "busy" else 5065)
    async with N5Pcf() as last:
        node = await core.replica(fallback=[PCF2, last.url])
        await bind(node.http)
        last.interfere = _lacks_ue
        pcscf = await core.pcscf(node)
        for session in ("busy", "stale"):
            await pcscf.ask(messages.aar(session, UE, messages.voice()))
        events = await history(node, 2, errors=True)
    assert [(e.supi, e.pcf, e.onward, e.onward_result) for e in events] == [
        (SUPI, PCF2, "AAR", "3004"),
        (SUPI, PCF1, "AAR", "5065"),
    ]


async def _lacks_ue(_):
    return 500, {"status": 500, "cause": "PDU_SESSION_NOT_AVAILABLE"}


async def test_a_session_that_began_without_us_names_its_pcf(core):
    await core.pcf()
    pcscf = await core.pcscf(node := await core.replica())
    await pcscf.ask(messages.termination("s", Destination_Host=PCF1))
    assert [event.pcf for event in await history(node, 1, session="s")] == [PCF1]


async def test_an_answer_that_finds_its_connection_gone_says_so(core):
    async def respond(_):
        await pcscf.stop()
        await asyncio.sleep(0.2)
        return 2001

    await core.pcf(respond=respond)
    pcscf = await core.pcscf(node := await core.replica())
    await bind(node.http)
    asking = asyncio.create_task(pcscf.ask(messages.aar("s", UE)))
    assert "connection had ended" in (await history(node, 1, session="s"))[0].why
    asking.cancel()
    await asyncio.gather(asking, return_exceptions=True)


async def test_a_refused_connection_and_a_request_that_is_too_long_are_failures(core):
    node = await core.replica(allow=[messages.PCSCF], max_message_bytes=4096)
    with contextlib.suppress(AssertionError, ConnectionError):
        await core.pcscf(node, "stranger.test")
    with contextlib.suppress(ConnectionError):
        await (await core.pcscf(node)).ask(messages.aar("s", UE, Called_Station_Id="x" * 5000))
    assert [(e.operation, e.peer, e.reason) for e in await history(node, 2, errors=True)] == [
        ("rx.CER", "stranger.test", "not_allowed"),
        ("rx.AAR", messages.PCSCF, "bad_request"),
    ]


async def test_a_peer_s_long_texts_take_little_room(core):
    pcscf = await core.pcscf(node := await core.replica())
    await bind(node.http)
    await pcscf.ask(messages.aar("s", UE, Called_Station_Id="x" * 30_000))
    await pcscf.ask(messages.aar("t", "10.9.9.9", messages.subscriber(1, "1" * 30_000)))
    await node.http.post(BINDINGS, json=binding(addMacAddrs=[f"{n:0400}" for n in range(60)]))
    await history(node, 3, errors=True)
    for found in await node.app.services.history.newest(wanted(errors=True), 3):
        assert len(msgspec.msgpack.encode(found.event)) < 5000


async def test_a_pcf_s_refusal_on_n5_keeps_its_status_and_cause(core):
    async def refuse(_):
        return 403, {"status": 403, "cause": "REQUESTED_SERVICE_NOT_AUTHORIZED"}

    async with N5Pcf() as pcf:
        node, pcf.interfere = await core.replica(n5=True), refuse
        await pcf.bind(node.http, dnn="ims")
        await (await core.pcscf(node)).ask(messages.aar("s", UE, messages.voice()))
        (event,) = await history(node, 1, errors=True)
    assert (event.reason, event.onward, event.onward_result) == ("peer_refused", "create", "403")
    assert "REQUESTED_SERVICE_NOT_AUTHORIZED" in event.why


@pytest.mark.parametrize(("setting", "lines"), [("off", 0), ("failures", 1), ("all", 2)])
async def test_a_setting_writes_events_to_the_log(serve, caplog, setting, lines):
    caplog.handler.setLevel(logging.INFO)
    node = await serve(history={"log": setting}, jobs=False)
    await register(node.http)
    await discover(node.http, supi="imsi-\n1")
    await history(node, 2)
    logged = [json.loads(JsonFormatter().format(r)) for r in caplog.records if r.msg == "event"]
    assert len(logged) == lines
    assert [each["supi"] for each in logged if each["failed"]] == ["imsi-\n1"][:lines]


async def test_with_the_history_off_nothing_is_stored(redis):
    async with start_node(redis.url, history={"enabled": False}) as node:
        await register(node.http)
        await discover(node.http, ipv4Addr="10.9.9.9")
    assert not any(b"history" in key for key in dump(redis))


async def test_a_replica_that_stops_writes_its_last_events(redis, serve):
    async with start_node(redis.url, jobs=False) as stopped:
        await register(stopped.http)
    assert steps(await history(await serve(jobs=False), 0)) == [("bsf.register", "201", "")]


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["sentinel", "cluster"])
async def test_what_happens_during_a_failover_is_written_afterwards(topology):
    with replicated(topology) as redis:
        async with start_node(redis.url, redis=advised(redis), jobs=False) as node:
            await eventually(lambda: _takes_writes(node))
            await (failover := Failover(redis)).kill(node)
            assert (await node.http.post(BINDINGS, json=binding())).status_code == 503
            await failover.promote()
            await eventually(lambda: not node.app.store.outages.current, seconds=60)
            assert steps(await history(node, 2, supi=SUPI)) == [
                ("bsf.register", "503", "store_unavailable"),
                ("bsf.register", "", "held"),
            ]


async def _takes_writes(node):
    response = await node.http.post(BINDINGS, json=binding(supi=OTHER, ipv4Addr="10.45.0.9"))
    return response.status_code == 201
