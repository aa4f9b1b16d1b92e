"""Connections: who may have one, how it is watched, and how it ends."""

import asyncio
import random

import pytest

from loadtest.rx import messages
from loadtest.rx.messages import AAR, BSF, CER, DPR, DWR, RX, aar, avp
from nf.base.errors import UserError
from tests.support import keys
from tests.support.node import eventually
from tests.support.rx import PCF1, UE, bind, outcome


async def handshake(core, node, *members, host=messages.PCSCF):
    """The result, and whether the connection then stayed."""
    peer = await core.peer(host)
    link = await peer.open(node.diameter_port)
    try:
        result = (await link.ask(peer.base_request(CER, *members))).result
    except ConnectionError:
        return None, False
    try:
        return result, bool(await link.ask(peer.base_request(DWR)))
    except ConnectionError:
        return result, False


async def test_rx_is_offered_both_ways_and_a_peer_must_offer_it_too(core):
    node = await core.replica()
    offer = (await core.pcscf(node)).links[0].greeting
    assert (offer["Origin-Host"], offer["Origin-Realm"]) == (BSF, "5gc.test")
    group = offer["Vendor-Specific-Application-Id"]
    assert offer["Auth-Application-Id"] == group["Auth-Application-Id"] == RX
    assert offer["Host-IP-Address"] == (1, "127.0.0.1")
    usual = messages.capabilities()
    assert await handshake(core, node, avp("Auth-Application-Id", 0xFFFFFFFF)) == (2001, True)
    assert await handshake(core, node, usual[-1]) == (2001, True)
    assert await handshake(core, node, *messages.capabilities(16777238)) == (5010, False)
    assert await handshake(core, node, *usual, avp("Inband-Security-Id", 1)) == (5017, False)
    assert await handshake(core, node, *usual, host="a b\x1b") == (5004, False)
    assert await handshake(core, node, *usual, host=BSF) == (3010, False)


@pytest.mark.parametrize(
    ("allow", "expected"),
    [
        (["127.0.0.0/8"], (2001, True)),
        (["*.IMS.test"], (2001, True)),
        (["192.0.2.0/24"], (None, False)),
        (["other.ims.test", "127.0.0.1"], (3010, False)),
        ([messages.PCSCF, "192.0.2.0/24"], (None, False)),
    ],
)
async def test_who_may_connect(core, allow, expected):
    node = await core.replica(allow=allow)
    assert await handshake(core, node, *messages.capabilities()) == expected


async def test_settings_that_cannot_work_are_refused(core):
    with pytest.raises(UserError, match=r"diameter\.allow must say"):
        await core.replica(host="0.0.0.0")
    with pytest.raises(UserError, match=r"needs tls\.cert_file"):
        await core.replica(tls=True)
    with pytest.raises(UserError, match=r"call us back.*server\.api_root"):
        await core.replica({"server": {"host": "0.0.0.0"}}, host="127.0.0.1", n5=True)
    with pytest.raises(UserError, match=r"diameter\.fallback.*unspecified address"):
        await core.replica(fallback=["http://0.0.0.0:7777"])


async def test_nothing_is_served_before_the_capabilities_exchange(core):
    node = await core.replica()
    link = await (await core.peer()).open(node.diameter_port)
    with pytest.raises(ConnectionError):
        await link.ask(aar("s", UE))


async def test_silent_connections_do_not_use_up_the_peers(core):
    node = await core.replica(max_peers=2)
    first, silent = await core.pcscf(node), await (await core.peer()).open(node.diameter_port)
    assert await handshake(core, node, *messages.capabilities()) == (2001, True)
    await silent.closed.wait()
    assert await handshake(core, node, *messages.capabilities()) == (None, False)
    assert first.usable


async def test_a_peer_that_ignores_the_watchdog_is_dropped_and_dialled_again(core):
    pcf = await core.pcf()
    await core.replica(watchdog=0.3)
    await eventually(lambda: len(pcf.requests(DWR)) > 1)
    assert len(pcf.links) == 1
    pcf.answers_watchdogs = False
    await pcf.links[0].closed.wait()
    await eventually(lambda: pcf.usable)


async def test_a_pcf_that_is_down_gets_3002_until_it_is_back(core):
    pcf = await core.pcf()
    await pcf.stop()
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    refusal = await pcscf.ask(aar("s", UE))
    assert (outcome(refusal), refusal.header.is_error) == ((3002, BSF), True)
    assert f"cannot reach {PCF1}" in refusal["Error-Message"]
    await pcf.listen()
    await eventually(lambda: pcf.usable)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)


async def test_a_dialled_peer_must_be_the_one_that_was_meant(core):
    pcf = await core.pcf()
    pcf.host = "other.5gc.test"
    node = await core.replica()
    await bind(node.http)
    refusal = await (await core.pcscf(node)).ask(aar("s", UE))
    assert (refusal.result, pcf.requests(AAR)) == (3002, [])
    assert "calls itself other.5gc.test" in refusal["Error-Message"]


@pytest.mark.parametrize(("allow", "result"), [([], 2001), (["127.0.0.1/32"], 3002)])
async def test_a_pcf_that_is_not_listed_is_dialled_behind_the_guard(core, allow, result):
    address = "127." + ".".join(str(random.SystemRandom().randint(2, 250)) for _ in range(3))
    pcf = await core.peer(address)
    pcf.port = 3868
    await pcf.listen(address)
    node = await core.replica({"notifier": {"allow": allow}, "checked": False})
    await bind(node.http, address)
    assert (await (await core.pcscf(node)).ask(aar("s", UE))).result == result
    assert len(pcf.links) == (result == 2001)


async def test_tls_follows_the_certificates_both_ways(core, tmp_path):
    authority = keys.Authority(tmp_path, "core")
    pair, ca = authority.issue("nf"), str(authority.file)
    await core.pcf(tls=authority.server_context(pair, "diameter"))
    plain = await core.replica({"tls": pair.settings}, tls=False, pcfs={})
    node = await core.replica({"tls": {**pair.settings, "ca_file": ca, "client_ca_file": ca}})
    await bind(plain.http)
    await core.pcscf(plain)
    pcscf = await core.pcscf(node, ssl=authority.client_context(pair))
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    for options in ({}, {"ssl": authority.client_context()}):
        with pytest.raises(OSError):  # noqa: PT011
            await core.pcscf(node, **options)


async def test_a_peer_may_disconnect_in_order(core):
    pcf = await core.pcf()
    node = await core.replica()
    (link,) = await eventually(lambda: pcf.usable)
    await pcf.disconnect(link)
    assert pcf.heard[-1].result == 2001
    link.writer.close()
    (link,) = await eventually(lambda: pcf.usable)
    await link.ask(pcf.base_request(DPR, avp("Disconnect-Cause", 2)))
    await bind(node.http)
    await asyncio.sleep(0.6)
    assert "stay away" in (await (await core.pcscf(node)).ask(aar("s", UE)))["Error-Message"]
    assert len(pcf.links) == 2


async def test_a_listed_pcf_is_dialled_although_another_peer_has_its_name(core):
    pcf = await core.pcf()
    await pcf.stop()
    node = await core.replica()
    await bind(node.http)
    other = await core.pcscf(node, PCF1)
    await pcf.listen()
    await eventually(lambda: pcf.usable)
    await (await core.pcscf(node)).ask(aar("s", UE))
    assert (len(pcf.requests(AAR)), other.requests(AAR)) == (1, [])


@pytest.mark.slow
async def test_at_sigterm_requests_are_finished_and_every_peer_is_told(core, spawn, redis, node):
    release = asyncio.Event()

    async def slowly(request):
        await release.wait()
        return 2001

    pcf = await core.pcf(respond=slowly)
    settings = {"ENABLED": "1", "ORIGIN_HOST": BSF, "TIMEOUT": "15"}
    settings["PCFS"] = f'{{"{PCF1}": "127.0.0.1:{pcf.port}"}}'
    environment = {f"NF_DIAMETER__{name}": value for name, value in settings.items()}
    server = await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=environment)
    await bind(node.http)
    pcscf = await core.pcscf(server)
    asking = asyncio.create_task(pcscf.ask(aar("s", UE)))
    await eventually(lambda: pcf.requests(AAR))
    stopping = asyncio.create_task(asyncio.to_thread(server.stop))
    (goodbye,) = await eventually(lambda: pcscf.requests(DPR))
    assert (goodbye["Disconnect-Cause"], pcf.requests(DPR)) == (0, [])
    release.set()
    assert (outcome(await asking), await stopping) == ((2001, PCF1), 0)
    assert len(pcf.requests(DPR)) == 1


@pytest.mark.slow
async def test_workers_that_stop_together_still_hand_over(core, spawn, redis, node):
    environment = {"NF_DIAMETER__ENABLED": "1", "NF_DIAMETER__ORIGIN_HOST": BSF}
    arguments = ("serve", "--redis-url", redis.url, "--workers", "2")
    server = await asyncio.to_thread(spawn, *arguments, env=environment)
    await bind(node.http)
    await core.pcscf(server, PCF1, lambda request: asyncio.sleep(0.02, 2001))
    # Some of these are at the worker that lacks the PCF.
    pcscfs = [await core.pcscf(server, f"pcscf{n}.ims.test") for n in range(10)]
    await asyncio.sleep(0.3)
    results = []

    async def call(pcscf, n):
        while pcscf.usable:
            results.append((await pcscf.ask(aar(f"{pcscf.host};{n}", UE))).result)

    calls = [call(pcscf, n) for pcscf in pcscfs for n in range(2)]
    calling = asyncio.gather(*calls, return_exceptions=True)
    await eventually(lambda: len(results) > 100)
    assert await asyncio.to_thread(server.stop) == 0
    await calling
    assert set(results) == {2001}
