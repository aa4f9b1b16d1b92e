"""Which PCF a request reaches, and in what state."""

import asyncio
import itertools

import pytest
from diameter.message import Avp

from loadtest.rx import messages
from loadtest.rx.messages import AAR, BSF, PCSCF, aar, avp, subscriber, termination
from nf.rx.procedures.relay import agents
from nf.rx.store.keys import ROUTES, name_for
from tests.support.bindings import register
from tests.support.node import eventually, metric
from tests.support.rx import PCF1, PCF2, UE, bind, outcome

_sessions = itertools.count()


def routes(redis):
    return [key for key in redis.keys() if key.startswith(b"nf:rx:")]  # noqa: SIM118


async def test_only_the_routing_avps_change_on_the_way_and_nothing_on_the_way_back(core):
    def respond(request):
        answers.append(messages.answer(request, PCF1, 2001, Avp(99999, 4711, b"odd", 0x20)))
        return answers[-1]

    answers, pcf = [], await core.pcf(respond=respond)
    node = await core.replica()
    await bind(node.http)
    others = (messages.voice(), Avp(99998, 0, b"\0\xff\0", 0x40), avp("Route-Record", "first.test"))
    sent = messages.Received(aar("s;1", UE, *others, Destination_Host=BSF))
    before = metric("nf_diameter_requests_total", command="AAR", result="2001")
    answer = await (await core.pcscf(node)).ask(sent.data)

    (got,) = pcf.requests(AAR)
    kept = [each for each in sent.members if not each.name.startswith("Destination")]
    added = messages.avps(Destination_Realm="pcfs.test", Destination_Host=PCF1, Route_Record=PCSCF)
    assert got.data[20:] == b"".join(each.as_bytes() for each in kept + added)
    assert got.data[4:12] + got.data[16:20] == sent.data[4:12] + sent.data[16:20]
    assert got.data[12:16] != sent.data[12:16]
    assert answer.data == answers[0][:12] + sent.data[12:16] + answers[0][16:]
    assert metric("nf_diameter_requests_total", command="AAR", result="2001") == before + 1


@pytest.mark.parametrize("host", [None, BSF])
async def test_a_realm_that_is_the_pcfs_already_stays_in_its_place(core, host):
    pcf = await core.pcf()
    node = await core.replica()
    await bind(node.http)
    sent = messages.Received(aar("s", UE, Destination_Realm="pcfs.test", Destination_Host=host))
    assert (await (await core.pcscf(node)).ask(sent.data)).result == 2001
    kept = [each for each in sent.members if each.name != "Destination-Host"]
    added = messages.avps(Destination_Host=PCF1, Route_Record=PCSCF)
    assert pcf.requests(AAR)[0].data[20:] == b"".join(each.as_bytes() for each in kept + added)


async def test_what_finds_a_binding(core):
    await core.pcf(PCF1), await core.pcf(PCF2)
    node = await core.replica()
    pcscf = await core.pcscf(node)
    await bind(node.http, dnn="ims.mnc001.mcc001.gprs", ipv6Prefix="2001:db8:1::/64")
    await bind(node.http, PCF2, ipv4Addr=None, ipv6Prefix="2001:db8:2::1/128", supi="imsi-2")
    for pcf, domain in ((PCF1, "a"), (PCF2, "b")):
        await bind(node.http, pcf, ipv4Addr="10.0.0.1", ipDomain=domain, supi=None)
    await bind(node.http, PCF1, ipv4Addr="10.0.0.2", supi=None)
    await bind(node.http, PCF2, ipv4Addr="10.0.0.2", supi="imsi-3", gpsi="msisdn-15550003")

    async def reached(*members, **values):
        answer = await pcscf.ask(aar(f"s;{next(_sessions)}", *members, **values))
        return answer["Origin-Host"] if answer.result == 2001 else answer.result

    assert await reached("2001:db8:1::7") == await reached("2001:db8:1::/64") == PCF1
    assert await reached("", Framed_IPv6_Prefix=bytes.fromhex("004020010db800010000")) == PCF1
    assert await reached("2001:db8:2::1") == await reached("2001:db8:2::1/64") == PCF2
    assert await reached(UE, messages.framed("2001:db8:1::7")) == PCF1
    assert await reached(UE, subscriber(2, "sip:a@ims.test"), subscriber(0, "+15559999")) == PCF1
    assert await reached(UE, Called_Station_Id="IMS", IP_Domain_Id="any") == PCF1
    assert await reached("", subscriber(1, "2")) == PCF2
    assert await reached("10.0.0.1", IP_Domain_Id="b") == PCF2
    assert await reached("10.0.0.2", subscriber(0, "15550003")) == PCF2
    assert await reached("10.0.0.2", subscriber(1, "4")) == PCF1
    await bind(node.http, PCF2, ipv4Addr="10.0.0.3", supi=None, gpsi="msisdn-15550005")
    assert await reached("", subscriber(1, "5"), subscriber(0, "15550005")) == PCF2
    assert await reached("10.0.0.1") == 5012
    assert await reached("10.0.0.1", IP_Domain_Id="c") == await reached("10.9.9.9") == 5065
    assert await reached(UE, subscriber(1, "9")) == await reached(UE, Called_Station_Id="x") == 5065
    assert await reached("", Rx_Request_Type=0) == 5065
    assert await reached(UE, Rx_Request_Type=1) == await reached("") == 5002


@pytest.mark.parametrize(
    ("settings", "plain", "experimental"),
    [({}, None, 5065), ({"no_binding_result": 3002}, 3002, None)],
)
async def test_no_binding(core, redis, settings, plain, experimental):
    proxy = avp("Proxy-Info", messages.avps(Proxy_Host="dra.test", Proxy_State="state"))
    answer = await (await core.pcscf(await core.replica(**settings))).ask(aar("s", UE, proxy))
    group = answer["Experimental-Result"]
    assert (answer["Result-Code"], group and group["Experimental-Result-Code"]) == (
        plain,
        experimental,
    )
    assert (answer.members[0].value, answer["Auth-Application-Id"]) == ("s", messages.RX)
    assert answer["Proxy-Info"]["Proxy-State"] == "state"
    assert not routes(redis)


async def test_a_binding_without_diameter_says_what_is_lacking(core):
    node = await core.replica()
    await register(node.http)
    refusal = await (await core.pcscf(node)).ask(aar("s", UE))
    assert (refusal.result, "diameter.n5 is off" in refusal["Error-Message"]) == (3002, True)


@pytest.mark.any_topology
async def test_a_session_stays_with_its_pcf_through_any_replica(core, redis):
    await core.pcf(PCF1), await core.pcf(PCF2)
    one, other = await core.replica(), await core.replica()
    first, second = await core.pcscf(one), await core.pcscf(other)
    location = await bind(one.http)
    assert outcome(await first.ask(aar("s", UE))) == (2001, PCF1)
    await one.http.delete(location)
    assert outcome(await second.ask(aar("s", UE))) == (2001, PCF1)
    await bind(one.http, PCF2)
    assert outcome(await second.ask(aar("s", UE))) == (2001, PCF1)
    assert outcome(await second.ask(aar("another", UE))) == (2001, PCF2)
    assert outcome(await second.ask(termination("s"))) == (2001, PCF1)
    await eventually(lambda: len(routes(redis)) == 1)
    assert outcome(await first.ask(termination("s"))) == (5002, BSF)
    # A session from before we were in the path.
    assert outcome(await first.ask(termination("old", Destination_Host=PCF2))) == (2001, PCF2)
    assert outcome(await first.ask(aar("older", Destination_Host=PCF1))) == (2001, PCF1)
    assert outcome(await second.ask(termination("older"))) == (2001, PCF1)
    assert outcome(await first.ask(termination("old", Destination_Host="a.test"))) == (3002, BSF)


async def test_only_a_session_that_the_pcf_has_accepted_is_kept_for_long(core, redis, store):
    pcf = await core.pcf(respond=lambda request: 5012)
    node = await core.replica(session_lifetime=1000)
    await bind(node.http)
    pcscf = await core.pcscf(node)
    assert outcome(await pcscf.ask(aar("s", UE))) == (5012, PCF1)
    await eventually(lambda: not routes(redis))
    pcf.respond = lambda request: b"\1\0\0\4" + bytes(16)
    assert outcome(await pcscf.ask(aar("s", UE))) == (3002, BSF)
    await eventually(lambda: pcf.usable and len(pcf.links) == 2)
    assert 0 < await store.read("TTL", key := ROUTES + name_for(b"s")) <= 60
    for result, request in ((2001, aar("s", UE)), (5012, aar("s"))):
        pcf.respond = lambda request, result=result: result
        assert outcome(await pcscf.ask(request)) == (result, PCF1)
        assert 1000 < await store.read("TTL", key) <= 1120
    pcf.respond = lambda request: 3004
    assert outcome(await pcscf.ask(termination("s"))) == (3004, PCF1)
    assert await store.read("TTL", key) > 1000


async def test_a_silent_pcf_gets_3002_and_leaves_room_for_the_others(core):
    silent = await core.pcf(PCF1, lambda request: None)
    await core.pcf(PCF2)
    node = await core.replica(max_in_flight=4, timeout=1.5)
    await bind(node.http), await bind(node.http, PCF2, ipv4Addr="10.45.0.3")
    pcscf = await core.pcscf(node)
    waiting = asyncio.gather(*(pcscf.ask(aar(name, UE)) for name in "ab"))
    await eventually(lambda: len(silent.requests(AAR)) == 2)
    assert outcome(await pcscf.ask(aar("c", UE))) == (3004, BSF)
    silent.respond = lambda request: 2001
    assert outcome(await pcscf.ask(termination("e", Destination_Host=PCF1))) == (2001, PCF1)
    assert outcome(await pcscf.ask(aar("d", "10.45.0.3"))) == (2001, PCF2)
    assert [outcome(each) for each in await waiting] == [(3002, BSF)] * 2
    # It may have opened the session all the same.
    assert outcome(await pcscf.ask(termination("a"))) == (2001, PCF1)


async def test_a_flood_is_served_and_a_lost_connection_fails_what_waits_on_it(core):
    pcf = await core.pcf(respond=lambda request: None)
    node = await core.replica(max_in_flight=4, timeout=20)
    await bind(node.http)
    pcscf = await core.pcscf(node)
    flood = await asyncio.gather(*(pcscf.ask(aar(str(n), "10.9.9.9")) for n in range(200)))
    assert {each.result for each in flood} == {5065}
    asking = asyncio.create_task(pcscf.ask(aar("s", UE)))
    await eventually(lambda: pcf.requests(AAR))
    await pcf.stop()
    assert "ended" in (await asking)["Error-Message"]


async def test_a_store_fault_is_3004_and_never_no_binding(core, redis):
    await core.pcf()
    node = await core.replica({"redis": {"timeout": 0.5}})
    await bind(node.http)
    pcscf = await core.pcscf(node)
    (server,) = redis.servers
    with server.stalled():
        asked = (aar("s", UE), aar("t", "10.9.9.9"), termination("s"))
        assert {each.result for each in await asyncio.gather(*map(pcscf.ask, asked))} == {3004}
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)


async def test_redirect_mode_names_the_pcf_for_the_whole_session(core):
    pcf = await core.pcf()
    node = await core.replica(mode="redirect")
    location = await bind(node.http)
    pcscf = await core.pcscf(node)
    for request in (aar("s", UE), aar("s"), termination("s")):
        answer = await pcscf.ask(request)
        await node.http.delete(location)
        assert (answer.result, answer.header.is_error) == (3006, True)
        assert answer["Redirect-Host"] == f"aaa://{PCF1}:{pcf.port};transport=tcp"
        assert (answer["Redirect-Host-Usage"], answer["Redirect-Max-Cache-Time"]) == (1, 604800)
    assert not pcf.requests(AAR)


async def test_no_request_overtakes_another_of_its_session(core, redis):
    await core.pcf()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    burst = (aar("s", UE), aar("s", Rx_Request_Type=1), termination("s"))
    answers = await asyncio.gather(*map(pcscf.ask, burst))
    assert [outcome(each) for each in answers] == [(2001, PCF1)] * 3
    await eventually(lambda: not routes(redis))


@pytest.mark.parametrize(("lifetime", "lost"), [(604800, False), (10**7, False), (604800, True)])
async def test_a_first_request_that_fails_leaves_the_route_that_its_copy_has_used(
    core, store, redis, lifetime, lost
):
    release = asyncio.Event()

    async def the_first_late_and_in_vain(request):
        return await release.wait() and 5012 if len(pcf.requests(AAR)) == 1 else 2001

    pcf = await core.pcf(respond=the_first_late_and_in_vain)
    one, other = await core.replica(timeout=20), await core.replica(session_lifetime=lifetime)
    await bind(one.http)
    first, second = await core.pcscf(one), await core.pcscf(other)
    failing = asyncio.create_task(first.ask(aar("s", UE)))
    await eventually(lambda: pcf.requests(AAR))
    if lost:
        await store.write("DEL", *routes(redis))
    assert outcome(await second.ask(aar("s", UE))) == (2001, PCF1)
    release.set()
    assert (await failing).result == 5012
    assert outcome(await first.ask(termination("s"))) == (2001, PCF1)


async def test_kamailios_str_after_an_asr_has_its_realm_twice(core):
    pcf = await core.pcf()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("s", UE))
    twice = messages.in_session(messages.STR, "s", avp("Destination-Realm", "5gc.test"))
    assert outcome(await pcscf.ask(twice)) == (2001, PCF1)
    assert pcf.heard[-1].all("Destination-Realm") == ["pcfs.test"]


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [1, 2])
async def test_an_aar_that_its_str_has_overtaken_leaves_no_session_at_the_pcf(
    core, replicas, monkeypatch
):
    if replicas == 1:
        # One process sees the order of the answers, however quick they are.
        monkeypatch.setattr(agents, "_SLOW_SECONDS", 100)
    pcf = await core.keeping_pcf()
    nodes = [await core.replica(timeout=20) for _ in range(replicas)]
    await bind(nodes[0].http)
    first, second = await core.pcscf(nodes[0]), await core.pcscf(nodes[-1])
    assert (await first.ask(aar("s", UE))).result == 2001
    pcf.delay = 1
    changing = asyncio.create_task(first.ask(aar("s", UE)))
    await eventually(lambda: len(pcf.requests(AAR)) == 2)
    await second.ask(termination("s"))
    assert (await changing).result == 2001
    await eventually(lambda: not pcf.sessions)


@pytest.mark.slow
async def test_a_hang_up_just_after_a_slow_aar_is_passed_on_only_once(core, redis):
    pcf, node = await core.keeping_pcf(), await core.replica(timeout=20)
    await bind(node.http)
    pcscf, pcf.delay = await core.pcscf(node), 0.3
    for request in (aar("s", UE), aar("s", UE), termination("s")):
        assert (await pcscf.ask(request)).result == 2001
    await asyncio.sleep(1)
    assert (len(pcf.requests(messages.STR)), routes(redis)) == (1, [])
