"""The live trace, across replicas."""

import asyncio
import contextlib
import fcntl
import json
import signal
import subprocess

import pytest

from loadtest.processes import NF, clean_environment
from loadtest.rx import messages
from nf.base.errors import UserError
from nf.bsf.procedures.operator.criteria import Criteria
from nf.history.documents import EventDocument
from nf.trace import tracer
from nf.trace.client import follow
from nf.trace.messages import Notice
from tests.support.bindings import (
    BINDINGS,
    SUBSCRIPTIONS,
    SUPI,
    binding,
    create,
    discover,
    patch,
    register,
)
from tests.support.calls import audio, component, text
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, start_node
from tests.support.open_cores import PCRF, Open5gsPcf, open5gs_pcrf
from tests.support.rx import PCF1, UE, bind, from_pcf

OTHER = "imsi-001010000000002"


@contextlib.asynccontextmanager
async def tracing(*nodes, errors=False, **wanted):
    """Gives a function that waits for so many events. The replicas share one process id."""
    app = nodes[0].app
    async with follow(
        app.store, app.services.bsf.search, Criteria(**wanted), errors=errors
    ) as follower:
        await eventually(lambda: all(node.app.services.recorder.listener for node in nodes))

        async def take(count):
            async with asyncio.timeout(20):
                return [await follower.next() for _ in range(count)]

        yield take


def brief(events):
    return [(event.operation, event.result) for event in sorted(events, key=lambda e: e.time)]


@pytest.mark.any_topology
async def test_a_supi_is_followed_through_its_life_on_every_replica(serve):
    one, other = await serve(), await serve()
    async with tracing(one, other, supi=SUPI.removeprefix("imsi-")) as take:
        await register(one.http, supi=OTHER, ipv4Addr="10.45.0.9")
        path = await register(one.http)
        (registered,) = await take(1)
        await discover(other.http, ipv4Addr="10.45.0.9")
        await discover(other.http1, ipv4Addr="10.45.0.2")
        await patch(other.http, path, {"dnn": "other"})
        await other.http.delete(path)
        later = await take(3)
        await eventually(lambda: all(w.watch.addresses for w in one.app.tracer.watches.values()))
        await discover(one.http, ipv4Addr="10.45.0.2")
        (missed,) = await take(1)
    assert (registered.operation, registered.result, registered.supi) == (
        "bsf.register",
        "201",
        SUPI,
    )
    assert registered.peer.endswith("127.0.0.1")
    assert registered.addresses == ["10.45.0.2"]
    assert registered.milliseconds > 0
    assert brief(later) == [
        ("bsf.discover", "200"),
        ("bsf.update", "403"),
        ("bsf.deregister", "204"),
    ]
    assert later[0].why == "PCF pcf.example.org"
    assert (missed.result, missed.failed, missed.why) == (
        "204",
        True,
        "no binding has this address",
    )


async def test_only_its_own_identity_makes_a_message_a_ue_s(node):
    await register(node.http, gpsi="msisdn-111111")
    async with tracing(node, supi=SUPI) as take:
        await register(node.http, supi=None, gpsi="msisdn-222222", ipDomain="other")
        await register(node.http, supi=OTHER, ipv4Addr="10.45.0.8", extra={"supi": SUPI})
        await node.http.post(
            BINDINGS, json={"extra": {"supi": OTHER}, **binding(ipv4Addr="10.45.0.9")}
        )
        assert (await take(1))[0].addresses == ["10.45.0.9"]


async def test_a_broken_connection_is_told_as_a_gap(node, store):
    async with tracing(node) as take:
        await store.ask_primaries("CLIENT", "KILL", "TYPE", "pubsub")
        assert "some events may be missing" in (await take(1))[0].text


async def test_errors_and_misses_say_why(node):
    await register(node.http, ipv6Prefix="2001:db8:1::/64")
    await register(node.http, ipv4Addr="10.45.0.7", dnn="a")
    await register(node.http, ipv4Addr="10.45.0.7", dnn="b")
    async with tracing(node, errors=True) as take:
        await discover(node.http, ipv4Addr="10.45.0.2")
        await discover(node.http, ipv4Addr="10.45.0.2", dnn="ims", ipDomain="west")
        await discover(node.http, ipv4Addr="10.45.0.2", ipv6Prefix="2001:db8:2::1/128")
        await discover(node.http, ipv4Addr="10.45.0.7")
        await node.http.post(BINDINGS, json=binding(snssai=None))
        await node.http.get("/callbacks/v1/rx/session/secret/other")
        events = await take(5)
    assert [event.why for event in events] == [
        "a binding has this address, but its dnn is internet (asked: ims)"
        " and its ipDomain is not set (asked: west)",
        "a binding has this IPv4 address, but with another IPv6 prefix",
        "several bindings match: add dnn (MULTIPLE_BINDING_INFO_FOUND)",
        "/snssai: is required (MANDATORY_IE_MISSING)",
        "no resource has this path (RESOURCE_URI_STRUCTURE_NOT_FOUND)",
    ]
    assert events[3].supi == SUPI
    assert events[4].operation == "GET /callbacks/v1/rx"


@pytest.mark.parametrize(
    ("asked", "members"),
    [
        ("10.45.0.0/24", {}),
        ("2001:DB8:1::5", {"ipv6Prefix": "2001:db8:1::/64"}),
        ("10.9.1.1", {"ipv4FrameRouteList": ["10.9.0.0/16"]}),
        ("00:00:5E:00:53:01", {"ipv4Addr": None, "macAddr48": "00-00-5e-00-53-01"}),
    ],
)
async def test_an_address_matches_whatever_holds_it_even_in_a_broken_body(node, asked, members):
    async with tracing(node, address=asked) as take:
        await register(node.http, supi=OTHER, ipv4Addr="10.46.0.2")
        broken = json.dumps(binding(**members)).replace("/", "\\/")[:-1]
        await node.http.post(BINDINGS, content=broken, headers={"content-type": "application/json"})
        (event,) = await take(1)
    assert (event.result, event.supi) == ("400", SUPI)
    assert "not valid JSON" in event.why


async def test_notifications_are_shown_without_what_their_uri_may_hide(node, receiver):
    subscription = {
        "events": ["PCF_PDU_SESSION_BINDING_REGISTRATION"],
        "notifUri": f"{receiver.url}/hook?key=s3cret",
        "notifCorreId": "c",
        "supi": SUPI,
    }
    async with tracing(node, supi=SUPI) as take:
        path = await create(node.http, SUBSCRIPTIONS, subscription)
        await register(node.http)
        events = await take(3)
        await node.http.delete(path)
        assert brief(await take(1)) == [("bsf.unsubscribe", "204")]
    (sent,) = [event for event in events if event.kind == "notification"]
    assert (sent.operation, sent.result, sent.failed) == ("bsf.notify", "204", False)
    assert sent.addresses == ["10.45.0.2"]
    assert "s3cret" not in repr(events)


async def test_the_trace_says_how_each_rx_session_was_placed_and_what_it_lacks(core):
    await open5gs_pcrf(core, on_4g := "10.46.0.2")
    async with Open5gsPcf() as pcf:
        node = await core.replica(n5=True, fallback=[pcf.url, PCRF])
        pcscf = await core.pcscf(node)
        await pcf.bind(node.http)
        async with tracing(node) as take:
            await pcscf.ask(messages.aar("bound", UE, audio(), text()))
            await pcscf.ask(messages.aar("bound", UE, component(3, Flow_Status=4)))
            await pcscf.ask(messages.aar("named", on_4g, Destination_Host=PCRF))
            await pcscf.ask(messages.aar("found", on_4g))
            await pcscf.ask(messages.aar("nowhere", "10.9.9.9"))
            events = await take(5)
    assert [event.placed for event in events] == ["binding", "", "destination_host", "fallback", ""]
    assert [event.why.partition("; ")[2] for event in events] == [
        "the PCF refused text, and accepted the rest",
        "",
        "placed by its Destination-Host",
        "placed by entry 2 of diameter.fallback",
        "no entry of diameter.fallback took the session",
    ]
    assert (events[3].addresses, "no binding has this address" in events[4].why) == ([on_4g], True)


async def test_every_message_of_an_rx_session_is_found_by_the_supi(core):
    pcf, node = await core.pcf(), await core.replica()
    pcscf = await core.pcscf(node)
    await bind(node.http)
    async with tracing(node, supi=SUPI) as take:
        await pcscf.ask(messages.aar("s", UE, Called_Station_Id="ims"))
        await pcscf.ask(messages.aar("s", UE))
        await pcf.ask(from_pcf(messages.ASR, "s"))
        await pcscf.ask(messages.termination("s"))
        events = await take(4)
    assert sorted(brief(events)) == [
        *(("rx.AAR", "2001"), ("rx.AAR", "5065")),
        *(("rx.ASR", "2001"), ("rx.STR", "2001")),
    ]
    assert events[0].why.endswith(
        "a binding has this address, but its dnn is internet (asked: ims)"
    )
    assert (events[1].peer, events[1].why) == (messages.PCSCF, f"answered by {PCF1}")


@pytest.mark.parametrize(("reachable", "result"), [(True, "2001"), (False, "3002")])
async def test_the_abort_of_a_translated_session_is_found_by_the_supi(core, reachable, result):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True, timeout=1)
        await pcf.bind(node.http, dnn="ims")
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(messages.aar("s", UE, messages.voice()))).result == 2001
        if not reachable:
            await pcscf.disconnect(*pcscf.usable)
        async with tracing(node, supi=SUPI) as take:
            await pcf.terminate()
            (abort,) = [event for event in await take(2) if event.kind == "diameter"]
    assert (abort.operation, abort.result, abort.peer) == ("rx.ASR", result, messages.PCSCF)


async def test_a_flood_is_cut_to_the_limit_and_the_gap_is_told(node, monkeypatch):
    monkeypatch.setattr(tracer, "EVENTS_PER_SECOND", 2)
    async with tracing(node) as take:
        await asyncio.gather(*(discover(node.http, ipv4Addr="10.0.0.1") for _ in range(40)))
        shown = left_out = 0
        while shown + left_out < 40:
            (message,) = await take(1)
            shown += isinstance(message, EventDocument)
            left_out += int(message.text.split()[2]) if isinstance(message, Notice) else 0
    assert shown + left_out == 40
    assert left_out > 0


async def test_a_trace_stores_nothing_ends_with_its_user_and_has_a_limit(serve, redis, monkeypatch):
    monkeypatch.setattr(tracer, "MAX_WATCHES", 1)
    node = await serve(jobs=False, notifier={"enabled": False}, history={"enabled": False})
    await discover(node.http, ipv4Addr="10.0.0.1")
    before = sorted(redis.keys())
    async with tracing(node) as take:
        await discover(node.http, ipv4Addr="10.0.0.1")
        await take(1)
        with pytest.raises(UserError, match="the limit"):
            async with tracing(node):
                pass
        assert sorted(redis.keys()) == before
    await eventually(lambda: not node.app.services.recorder.listener, seconds=2)


async def test_the_same_redis_in_another_database_is_not_traced(node, redis):
    async with start_node(f"{redis.url}?db=3", jobs=False) as stranger, tracing(node) as take:
        await discover(stranger.http, ipv4Addr="10.0.0.1")
        await discover(node.http, ipv4Addr="10.0.0.2")
        assert (await take(1))[0].addresses == ["10.0.0.2"]
        assert not stranger.app.services.recorder.listener


@pytest.mark.parametrize(
    "ending", [signal.SIGINT, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)]
)
async def test_the_command_prints_lines_until_it_is_ended(node, redis, ending):
    process = await asyncio.create_subprocess_exec(
        *(*NF, "trace", "--errors", "--redis-url", redis.url),
        env=clean_environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        await eventually(lambda: node.app.services.recorder.listener, seconds=60)
        await discover(node.http, supi="imsi-\x1b[2J")
        line = (await process.stdout.readline()).decode()
    finally:
        process.send_signal(ending)
    assert " bsf.discover " in line
    assert line.endswith("imsi-\\x1b[2J  no binding has this identity\n")
    assert await process.wait() == (0 if ending == signal.SIGINT else -ending)
    await eventually(lambda: not node.app.services.recorder.listener)


async def test_the_admin_api_listens_for_a_while(node):
    asking = asyncio.create_task(node.ops.get("/admin/v1/trace?seconds=15&limit=1&supi=" + SUPI))
    await eventually(lambda: node.app.services.recorder.listener)
    await register(node.http)
    assert [each["operation"] for each in (await asking).json()["events"]] == ["bsf.register"]


@pytest.mark.slow
def test_the_command_joins_an_embedded_store_only_while_it_is_served(spawn, nf, tmp_path):
    store = ("--data-dir", tmp_path / "data")
    server = spawn("serve", *map(str, store))
    traced = nf("trace", "--duration", "1s", *store)
    assert (traced.returncode, "It stops by itself." in traced.stderr) == (0, True)
    assert server.stop() == 0
    with (tmp_path / "data" / "nf.lock").open() as another_command:
        fcntl.flock(another_command, fcntl.LOCK_SH)
        refused = nf("trace", "--duration", "1s", *store)
    assert (refused.returncode, "nf serve is not running" in refused.stderr) == (2, True)


@pytest.mark.parametrize("wanted", [{"supi": SUPI}, {"address": "2001:db8:5::9c1e"}])
async def test_a_phone_is_followed_at_any_address_in_its_subnet(serve, wanted):
    node = await serve(bsf={"match_ipv6_subnet": True}, jobs=False)
    path = await register(node.http, ipv6Prefix="2001:db8:5::5/128")
    async with tracing(node, **wanted) as take:
        await discover(node.http, ipv6Prefix="2001:db8:6::9c1e/128")
        await node.http.delete(path)
        await discover(node.http, ipv6Prefix="2001:db8:5::9c1e/128")
        assert sorted(brief(await take(2))) == [("bsf.deregister", "204"), ("bsf.discover", "204")]


async def test_an_odd_identity_is_traced_with_a_warning(node):
    services = node.app.services
    async with follow(services.store, services.bsf.search, Criteria(supi="bob"), errors=False) as t:
        assert "not understood" in (await t.next(30)).text
