"""Sessions of UEs that have no binding."""

import asyncio

import pytest

from loadtest.rx import messages
from loadtest.rx.messages import AAR, ASR, BSF, STR, aar, subscriber, termination
from loadtest.stores import free_port
from nf.rx.store.keys import ROUTES, name_for
from tests.support.calls import AUDIO, VIDEO, again, as_kamailio, audio
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, metric
from tests.support.open_cores import PCRF, Open5gsPcf, open5gs_pcrf, refusal
from tests.support.rx import PCF1, UE, bind, from_pcf, outcome

ON_4G, FROM_BEFORE, UNKNOWN = "10.46.0.2", "10.45.0.3", "10.9.9.9"


@pytest.fixture
async def pcf():
    async with Open5gsPcf(UE, FROM_BEFORE) as pcf:
        yield pcf


@pytest.fixture
async def pcrf(core):
    return await open5gs_pcrf(core, ON_4G)


def routes(redis):
    return [key for key in redis.keys() if key.startswith(b"nf:rx:")]  # noqa: SIM118


def placed():
    ways = (("diameter", "fallback"), ("n5", "fallback"), ("n5", "binding"))
    return [metric("nf_rx_sessions_placed_total", to=to, by=by) for to, by in ways]


@pytest.mark.any_topology
@pytest.mark.parametrize("pcrf_first", [True, False])
async def test_4g_5g_and_older_sessions_call_through_one_address(
    core, pcrf, pcf, redis, pcrf_first
):
    settings = {"n5": True, "fallback": [PCRF, pcf.url][:: 1 if pcrf_first else -1]}
    node = await core.replica(**settings)
    await pcf.bind(node.http)
    # The PCRF takes one connection, so the second replica hands its requests to the first.
    await eventually(lambda: pcrf.usable)
    first, second = await core.pcscf(await core.replica(**settings)), await core.pcscf(node)
    before, phones = placed(), {ON_4G: PCRF, UE: BSF, FROM_BEFORE: BSF}
    for ue, answerer in phones.items():
        answer = await first.ask(aar(ue, ue, *as_kamailio(AUDIO, ue=ue)))
        assert outcome(answer) == (2001, answerer)
    assert placed() == [count + 1 for count in before]
    assert {each["Destination-Realm"] for each in pcrf.requests(AAR)} == {"epc.test"}
    asked = len(pcrf.requests(AAR))
    for ue, answerer in phones.items():
        answer = await second.ask(aar(ue, ue, *as_kamailio(AUDIO, VIDEO, ue=ue)))
        assert outcome(answer) == (2001, answerer)
    assert len(pcrf.requests(AAR)) == asked + 1
    with_media = [r.method for r in pcf.requests if r.body and b'"medType"' in r.body]
    assert with_media[-2:] == ["PATCH"] * 2 == [each for each in with_media if each != "POST"]
    assert (pcrf.sessions, pcf.guarantees()) == ({ON_4G}, {"AUDIO": 86100, "VIDEO": 1890000})
    abort = from_pcf(ASR, ON_4G, PCRF, Destination_Realm="epc.test", Abort_Cause=0)
    assert (await pcrf.ask(abort)).result == 2001
    for ue, answerer in phones.items():
        assert outcome(await second.ask(termination(ue))) == (2001, answerer)
    await eventually(lambda: not (pcrf.sessions or pcf.sessions))


async def test_a_ue_that_nobody_has_gets_the_result_for_no_binding(core, pcrf, pcf, redis):
    node = await core.replica(fallback=[PCRF, pcf.url], no_binding_result=5012)
    pcscf, before = await core.pcscf(node), placed()
    assert outcome(await pcscf.ask(aar("s", UNKNOWN, audio()))) == (5012, BSF)
    assert (len(pcrf.requests(AAR)), len(pcf.requests), routes(redis)) == (1, 1, [])
    assert placed() == before


async def test_a_listed_destination_host_is_taken_at_its_word(core, pcrf, pcf):
    node = await core.replica(fallback=[pcf.url])
    pcscf = await core.pcscf(node)
    before = metric("nf_rx_sessions_placed_total", by="destination_host")
    assert outcome(await pcscf.ask(aar("s", ON_4G, Destination_Host=PCRF.upper()))) == (2001, PCRF)
    assert metric("nf_rx_sessions_placed_total", by="destination_host") == before + 1
    assert outcome(await pcscf.ask(termination("s"))) == (2001, PCRF)
    assert outcome(await pcscf.ask(aar("t", UE, Destination_Host=PCRF))) == (5065, PCRF)
    assert not pcf.requests
    for host in (BSF, "unlisted.test"):
        answer = await pcscf.ask(aar(host, UE, audio(), Destination_Host=host))
        assert outcome(answer) == (2001, BSF)


async def test_a_destination_host_needs_no_fallback_and_yields_to_a_binding(core, pcrf):
    await core.pcf(PCF1)
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    assert outcome(await pcscf.ask(aar("s", ON_4G, Destination_Host=PCRF))) == (2001, PCRF)
    assert outcome(await pcscf.ask(termination("s"))) == (2001, PCRF)
    assert outcome(await pcscf.ask(aar("t", UE, Destination_Host=PCRF))) == (2001, PCF1)
    assert outcome(await pcscf.ask(aar("u", ON_4G))) == (5065, BSF)


@pytest.mark.parametrize("trouble", ["down", "silent", "busy", "no N5"])
async def test_an_entry_in_trouble_is_passed_over_and_never_means_no_ue(
    core, pcrf, pcf, redis, trouble
):
    entry = f"http://127.0.0.1:{free_port()}" if trouble == "no N5" else PCRF
    node = await core.replica(fallback=[entry, pcf.url], timeout=0.3)
    pcrf.respond = lambda request: 3004 if trouble == "busy" else None
    if trouble == "down":
        await pcrf.stop()
    pcscf = await core.pcscf(node)
    failed = await pcscf.ask(aar("s", ON_4G, audio()))
    assert failed.result == (3004 if trouble == "busy" else 3002)
    assert (ROUTES + name_for(b"s") in routes(redis)) == (trouble == "silent")
    assert outcome(await pcscf.ask(aar("t", UE, audio()))) == (2001, BSF)
    assert (await pcscf.ask(termination("t"))).result == 2001
    await eventually(lambda: not pcf.sessions)


async def test_an_str_reaches_the_entry_that_answered_too_late(core, pcrf, pcf, store, redis):
    pcscf = await core.pcscf(await core.replica(fallback=[PCRF, pcf.url], timeout=0.2))
    usual = pcrf.respond
    pcrf.respond = lambda request: asyncio.sleep(0.4 * (request.command == AAR), usual(request))
    assert (await pcscf.ask(aar("s", ON_4G, audio()))).result == 3002
    assert 0 < await store.read("TTL", ROUTES + name_for(b"s")) <= 60
    assert (outcome(await pcscf.ask(termination("s"))), pcrf.sessions) == ((2001, PCRF), set())


async def test_a_hung_entry_leaves_room_for_the_calls_at_other_pcfs(core, pcrf, pcf):
    async with N5Pcf() as hung:
        hung.interfere = lambda request: asyncio.sleep(60)
        node = await core.replica(n5=True, fallback=[hung.url, PCRF], timeout=0.1, max_in_flight=4)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        for name in "abcde":
            assert outcome(await pcscf.ask(aar(name, ON_4G, audio()))) == (2001, PCRF)
        assert ((await pcscf.ask(aar("s", UE, audio()))).result, len(hung.requests)) == (2001, 2)


def allow_scripts(redis, allowed):
    for server in redis.servers:
        server.call("ACL", "SETUSER", "default", "+@scripting" if allowed else "-@scripting")


@pytest.mark.slow
@pytest.mark.parametrize("pcrf_first", [True, False])
async def test_a_search_that_a_store_fault_cuts_off_starts_again(
    core, pcrf, pcf, redis, pcrf_first
):
    first, ue = (pcrf, UE) if pcrf_first else (pcf, ON_4G)
    fallback = [PCRF, pcf.url][:: 1 if pcrf_first else -1]
    pcscf = await core.pcscf(await core.replica(fallback=fallback, timeout=0.5))
    usual = first.respond
    first.respond = lambda request: allow_scripts(redis, False) or usual(request)
    try:
        assert (await pcscf.ask(request := aar("s", ue, audio()))).result == 3004
    finally:
        allow_scripts(redis, True)
    first.respond = usual
    assert len(routes(redis)) == 1
    assert (await pcscf.ask(again(request))).result == 2001
    assert len(pcrf.sessions) + len(pcf.sessions) == 1


@pytest.mark.parametrize("pcrf_first", [True, False])
async def test_an_str_during_the_search_waits_for_its_outcome(core, pcrf, pcf, pcrf_first):
    first, ue = (pcrf, UE) if pcrf_first else (pcf, ON_4G)
    asked, usual = asyncio.Event(), first.respond
    first.respond = lambda request: asked.set() or asyncio.sleep(0.2, usual(request))
    fallback = [PCRF, pcf.url][:: 1 if pcrf_first else -1]
    one, other = [await core.pcscf(await core.replica(fallback=fallback)) for _ in range(2)]
    opening = asyncio.create_task(one.ask(aar("s", ue, audio())))
    await asked.wait()
    assert (await other.ask(termination("s"))).result == (await opening).result == 2001
    await eventually(lambda: not (pcrf.sessions or pcf.sessions))


@pytest.mark.slow
async def test_a_session_whose_route_was_never_confirmed_survives_a_refusal(core, pcrf, redis):
    pcscf, usual = await core.pcscf(await core.replica(fallback=[PCRF], timeout=0.2)), pcrf.respond
    pcrf.respond = lambda request: allow_scripts(redis, False) or usual(request)
    try:
        assert (await pcscf.ask(aar("s", ON_4G, audio()))).result == 2001
    finally:
        allow_scripts(redis, True)
    pcrf.respond = lambda request: refusal(request, PCRF, 5063)
    assert (await pcscf.ask(aar("s", ON_4G, audio()))).result == 5063
    pcrf.respond = usual
    assert (outcome(await pcscf.ask(termination("s"))), pcrf.sessions) == ((2001, PCRF), set())


@pytest.mark.parametrize(("cause", "expected"), [("", 2001), ("FILTER_RESTRICTIONS", 5062)])
async def test_only_its_cause_shows_that_a_refusing_n5_entry_has_the_ue(
    core, pcrf, pcf, cause, expected
):
    pcf.respond = lambda request: (403, {"cause": cause})
    pcscf = await core.pcscf(await core.replica(fallback=[pcf.url, PCRF]))
    assert (await pcscf.ask(aar("s", ON_4G, audio()))).result == expected


async def test_a_binding_that_was_left_behind_yields_to_the_destination_host(core, pcrf, pcf):
    node = await core.replica(n5=True)
    await pcf.bind(node.http, ipv4Addr=ON_4G)
    answer = await (await core.pcscf(node)).ask(aar("s", ON_4G, audio(), Destination_Host=PCRF))
    assert outcome(answer) == (2001, PCRF)


async def test_a_session_that_a_slow_entry_opens_too_late_is_deleted(core, pcrf):
    async with N5Pcf() as slow:
        release = asyncio.Event()

        async def late(request):
            await release.wait()

        slow.interfere = late
        pcscf = await core.pcscf(await core.replica(fallback=[slow.url, PCRF], timeout=0.2))
        assert outcome(await pcscf.ask(aar("s", ON_4G, audio()))) == (2001, PCRF)
        release.set()
        await eventually(lambda: len(slow.requests) == 2 and not slow.sessions)
        assert outcome(await pcscf.ask(termination("s"))) == (2001, PCRF)


async def test_a_refusal_by_the_pcf_that_has_the_ue_ends_the_search(core, pcrf, pcf, redis):
    pcrf.respond = lambda request: refusal(request, PCRF, 5063)
    pcscf = await core.pcscf(await core.replica(fallback=[PCRF, pcf.url]))
    assert outcome(await pcscf.ask(aar("s", UE, audio()))) == (5063, PCRF)
    assert (pcf.requests, routes(redis)) == ([], [])


async def test_an_aar_that_cannot_be_translated_still_reaches_the_pcrf(core, pcrf, pcf):
    pcscf = await core.pcscf(await core.replica(fallback=[pcf.url, PCRF]))
    assert outcome(await pcscf.ask(aar("s", ON_4G, audio(Flow_Status=9)))) == (2001, PCRF)


@pytest.mark.parametrize("has_diameter", [True, False])
async def test_a_binding_that_was_left_behind_does_not_hide_a_4g_phone(
    core, pcrf, pcf, has_diameter
):
    await core.pcf(PCF1, lambda request: refusal(request, PCF1, 5065))
    node = await core.replica(n5=True, fallback=[PCRF])
    for address in (ON_4G, UNKNOWN):
        await (bind if has_diameter else pcf.bind)(node.http, ipv4Addr=address)
    pcscf = await core.pcscf(node)
    assert outcome(await pcscf.ask(aar("s", ON_4G, audio()))) == (2001, PCRF)
    assert outcome(await pcscf.ask(termination("s"))) == (2001, PCRF)
    assert (await pcscf.ask(aar("t", UNKNOWN, audio()))).result == 5065


async def test_no_fault_and_no_doubt_is_taken_for_no_binding(core, pcrf, redis):
    node = await core.replica(fallback=[PCRF])
    for pcf, domain in (("a.localhost", "a"), ("b.localhost", "b")):
        await bind(node.http, pcf, ipv4Addr=UNKNOWN, ipDomain=domain, supi=None)
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("s", UNKNOWN))).result == 5012
    for server in redis.servers:
        server.call("ACL", "SETUSER", "default", "-hget", "-hgetall", "-hmget", "-eval", "-evalsha")
    try:
        for more in ({}, {"Destination_Host": PCRF}):
            assert (await pcscf.ask(aar("t", ON_4G, **more))).result == 3004
    finally:
        for server in redis.servers:
            server.call("ACL", "SETUSER", "default", "+@all")
    assert not pcrf.requests(AAR)


@pytest.mark.parametrize("ue", [ON_4G, UE])
@pytest.mark.parametrize("pcrf_first", [True, False])
@pytest.mark.parametrize("pause", [0, 0.05])
async def test_copies_of_an_aar_end_at_the_same_pcf(core, pcrf, pcf, ue, pcrf_first, pause):
    def slowly(respond):
        return lambda request: asyncio.sleep(0.1, respond(request))

    pcrf.respond, pcf.respond = slowly(pcrf.respond), slowly(pcf.respond)
    pcrf.takes_one_connection = False
    fallback = [PCRF, pcf.url][:: 1 if pcrf_first else -1]
    one, other = [await core.pcscf(await core.replica(fallback=fallback)) for _ in range(2)]
    original = asyncio.create_task(one.ask(first := aar("s", ue, audio())))
    await asyncio.sleep(pause)
    assert (await other.ask(again(first))).result == (await original).result == 2001
    assert len(pcrf.sessions) + len(pcf.sessions) == 1
    assert (await one.ask(termination("s"))).result == 2001
    await eventually(lambda: not (pcrf.sessions or pcf.sessions))


async def test_an_n5_entry_is_told_what_the_aar_says_of_the_ue_whatever_the_guard_allows(core):
    async with N5Pcf() as pcf:
        node = await core.replica({"notifier": {"allow": ["10.0.0.0/8"]}}, fallback=[pcf.url])
        pcscf = await core.pcscf(node)
        more = (messages.framed("2001:db8::7"), subscriber(1, "00101000000007"), audio())
        first = aar("s", UE, *more, Called_Station_Id="IMS", IP_Domain_Id="a")
        assert (await pcscf.ask(first)).result == 2001
        named = {"ueIpv4": UE, "supi": "imsi-00101000000007", "dnn": "ims", "ipDomain": "a"}
        assert pcf.session.items() >= named.items()
        assert (await pcscf.ask(termination("s"))).result == 2001
        await eventually(lambda: not pcf.sessions)


async def test_a_redirect_ends_the_search(core, pcrf, pcf):
    pcscf = await core.pcscf(await core.replica(mode="redirect", fallback=[pcf.url, PCRF]))
    assert (await pcscf.ask(aar("s", UE, audio()))).result == 2001
    for request in (aar("t", ON_4G, audio()), termination("t")):
        answer = await pcscf.ask(request)
        assert (answer.result, answer["Redirect-Host"].startswith(f"aaa://{PCRF}:")) == (3006, True)
    assert not pcrf.requests(AAR) + pcrf.requests(STR)


async def test_a_restoration_finds_its_pcf_too_and_leaves_no_route(core, pcrf, pcf, redis):
    pcscf = await core.pcscf(await core.replica(fallback=[pcf.url, PCRF]))
    assert outcome(await pcscf.ask(aar("s", ON_4G, Rx_Request_Type=2))) == (2001, PCRF)
    await eventually(lambda: not routes(redis))


async def test_the_operator_finds_a_4g_session_by_each_name_in_its_aar(core):
    await core.pcf(PCRF)
    node = await core.replica(fallback=[PCRF])
    names = (
        messages.framed("2001:db8::7"),
        subscriber(1, "001010000000007"),
        subscriber(0, "1555000"),
    )
    await (await core.pcscf(node)).ask(aar("a call", ON_4G, *names))

    async def listed(**query):
        return (await node.ops.get("/admin/v1/rx/sessions", params=query)).json()["items"]

    await eventually(lambda: listed(supi="001010000000007"))
    for query in ({"address": ON_4G}, {"address": "2001:db8::7"}, {"gpsi": "msisdn-1555000"}):
        assert [(each["sessionId"], each["pcf"]) for each in await listed(**query)] == [
            ("a call", PCRF)
        ]


@pytest.mark.parametrize(("realm", "warned"), [("", True), ("epc.test", False)])
async def test_the_log_warns_of_a_realm_in_which_open5gs_would_send_no_asr(
    core, pcrf, caplog, realm, warned
):
    pcrf.product = "freeDiameter"
    pcscf = await core.pcscf(await core.replica(fallback=[PCRF], origin_realm=realm))
    assert (await pcscf.ask(aar("s", ON_4G))).result == 2001
    assert ("diameter.origin_realm" in caplog.text) == warned
