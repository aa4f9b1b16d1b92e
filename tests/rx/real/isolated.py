"""Scenes with real peers. `test_real_peers.py` runs each in a network namespace of its own."""

import asyncio
import json

from loadtest.relay import Relay
from loadtest.rx.messages import AAR, ASR, BSF, DWR, PCSCF, RAR, STR, Received, aar, termination
from loadtest.rx.real import DRA, DRA_ADDRESS, free_diameter
from loadtest.stores import free_port
from tests.rx.real.voice import Call, kamailio, phones
from tests.support import wireshark
from tests.support.n5 import N5Pcf
from tests.support.node import eventually, metric
from tests.support.open_cores import PCRF, Open5gsPcf, open5gs_pcrf
from tests.support.rx import PCF1, PCF2, UE, bind, from_pcf, outcome


class Tap(Relay):
    """Keeps what passes, as whole messages."""

    def __init__(self, *backends):
        super().__init__(*backends)
        self.messages = []

    async def __aexit__(self, *details):
        await super().__aexit__()
        for message in map(Received, self.messages):
            said = "request" if message.header.is_request else message.result
            print(message.command, said, message["Origin-Host"], message["Error-Message"])

    async def _copy(self, reader, writer):
        try:
            while head := await reader.readexactly(4):
                self.messages.append(head + await reader.readexactly(int.from_bytes(head[1:]) - 4))
                writer.write(self.messages[-1])
        except asyncio.IncompleteReadError:
            writer.close()

    async def cut(self):
        for task in self._tasks:
            task.cancel()

    def watchdog_was_answered(self, since=0):
        """Kamailio sends one only on a connection that it holds to be open."""
        return DWR.to_bytes(4) in (each[4:8] for each in self.messages[since:])


async def test_kamailio_through_two_replicas_to_two_pcfs(core, node, spawn, redis, tmp_path):
    first_pcf = await core.pcf(PCF1)
    settings = {"ENABLED": "1", "ORIGIN_HOST": BSF, "HOST": "::", "ALLOW": "127.0.0.1,::1"}
    settings["PCFS"] = json.dumps(core.listed)
    environment = {f"NF_DIAMETER__{name}": value for name, value in settings.items()}
    one, other = [
        await asyncio.to_thread(spawn, "serve", "--redis-url", redis.url, env=environment)
        for _ in range(2)
    ]
    second_pcf = await core.pcscf(other, PCF2, address="::1")
    location = await bind(node.http, PCF1)
    await bind(node.http, PCF2, ipv4Addr=None, ipv6Prefix="2001:db8:1::/64")

    async with Tap(one.diameter_port) as balancer, phones() as pair:
        with kamailio(tmp_path, balancer.port) as outcomes:
            await eventually(balancer.watchdog_was_answered)
            await (over_ipv4 := Call(*pair, UE)).invite()
            await (over_ipv6 := Call(*pair, "2001:db8:1::7")).invite()
            await Call(*pair, "10.9.9.9").invite()
            assert [each > 0 for each in outcomes()] == [True, True, False]
            (by_ipv4,), (by_ipv6,) = first_pcf.requests(AAR), second_pcf.requests(AAR)
            assert by_ipv4["Route-Record"] == by_ipv6["Route-Record"] == PCSCF

            # Kamailio answers neither of these to a PCF, but it acts on the second.
            session = by_ipv6["Session-Id"]
            assert outcome(await second_pcf.ask(from_pcf(RAR, session, PCF2))) == (3002, BSF)
            abort = from_pcf(ASR, session, PCF2, Abort_Cause=0)
            assert outcome(await second_pcf.ask(abort)) == (3002, BSF)
            await eventually(lambda: over_ipv6.was_ended() and second_pcf.requests(STR))

            await node.http.delete(location)
            balancer.backends = [other.diameter_port]
            one.kill()
            await asyncio.sleep(0.5)
            since = len(balancer.messages)
            await eventually(lambda: balancer.watchdog_was_answered(since))
            await over_ipv4.hang_up()
            (ended,) = await eventually(lambda: first_pcf.requests(STR))
            assert ended["Session-Id"] == by_ipv4["Session-Id"]
    heard = [each.data for pcf in (first_pcf, second_pcf) for each in pcf.heard]
    assert wireshark.faults(balancer.messages + heard, tmp_path) == []


async def test_kamailio_to_a_pcf_that_has_only_n5(core, tmp_path):
    node = await core.replica(n5=True)
    async with N5Pcf() as pcf, Tap(node.diameter_port) as tap, phones() as pair:
        await pcf.bind(node.http)
        await pcf.bind(node.http, ipv4Addr="127.0.0.1")
        with kamailio(tmp_path, tap.port) as outcomes:
            await eventually(tap.watchdog_was_answered)
            await (call := Call(*pair, UE)).invite()
            audio = pcf.session["medComponents"]["1"]
            assert (audio["medType"], audio["marBwDl"]) == ("AUDIO", "41000 bps")
            assert audio["medSubComps"]["1"]["fDescs"] == [
                f"permit out 17 from 192.0.2.9 30000 to {UE} 40000",
                f"permit in 17 from {UE} 40000 to 192.0.2.9 30000",
            ]
            for hold, change in ((True, {"mirBwDl": "2050 bps"}), (False, {})):
                await call.invite(hold=hold)
                now = pcf.session["medComponents"]["1"]
                assert now == audio | change | {"codecs": now["codecs"]}
            assert await pcf.notify("ACCESS_TYPE_CHANGE", accessType="3GPP_ACCESS") == 204
            await call.hang_up()
            await eventually(lambda: not pcf.sessions)

            await (call := Call(*pair, UE)).invite()
            assert await pcf.terminate() == 204
            await eventually(lambda: call.was_ended() and not pcf.sessions)

            await Call(*pair, "127.0.0.1").register()
            signalling = pcf.session["medComponents"]["1"]
            assert signalling["medType"] == "CONTROL"
            assert signalling["medSubComps"]["1"]["flowUsage"] == "AF_SIGNALLING"
            assert outcomes() == [1] * 5
    assert wireshark.faults(tap.messages, tmp_path) == []


async def test_kamailio_with_a_4g_phone_at_a_pcrf_and_5g_phones_at_open5gs(core, tmp_path):
    on_4g, from_before = "127.0.0.1", "10.45.0.3"
    pcrf = await open5gs_pcrf(core, on_4g)
    async with Open5gsPcf(UE, from_before) as pcf, phones() as pair:
        node = await core.replica(n5=True, fallback=[PCRF, pcf.url])
        await pcf.bind(node.http)
        async with Tap(node.diameter_port) as tap:
            with kamailio(tmp_path, tap.port, "AS_DOCKER_OPEN5GS") as outcomes:
                await eventually(tap.watchdog_was_answered)
                await Call(*pair, on_4g).register()
                await (call := Call(*pair, on_4g)).invite(video=True)
                assert len(pcrf.sessions) == 2
                await call.hang_up()
                for ue in (UE, from_before):
                    call = Call(*pair, ue)
                    for video, rate in ((True, 945000), (False, 1000), (True, 945000)):
                        await call.invite(video=video)
                        assert pcf.guarantees() == {"AUDIO": 43050, "VIDEO": rate}
                    await call.hang_up()
                    await eventually(lambda: not pcf.sessions)
                assert (outcomes(), len(pcrf.sessions)) == ([1] * 8, 1)
    assert wireshark.faults(tap.messages, tmp_path) == []


async def test_kamailio_keeps_what_it_renews_and_loses_the_rest_when_it_dies(core, tmp_path):
    pcrf = await core.keeping_pcf()
    node = await core.replica(n5=True)
    async with N5Pcf() as pcf, Tap(node.diameter_port) as tap, phones() as pair:
        await pcf.bind(node.http, ipv4Addr="127.0.0.1")
        await pcf.bind(node.http, ipv4Addr="10.45.0.3")
        await bind(node.http)
        with kamailio(tmp_path, tap.port, "SHORT_LIFETIME") as outcomes:
            await eventually(tap.watchdog_was_answered)
            await Call(*pair, "127.0.0.1").register()
            calls = [Call(*pair, UE), Call(*pair, "10.45.0.3")]
            # This outlasts the first lifetime and its leeway.
            for turn in range(5):
                for call in calls:
                    await call.invite(hold=bool(turn % 2))
                await asyncio.sleep(1.3)
            assert outcomes() == [1] * 11
            assert {each["Authorization-Lifetime"] for each in pcrf.requests(AAR)} == {4}
            # Kamailio has itself ended the registration that it did not renew.
            assert (pcf.session["ueIpv4"], len(pcrf.sessions)) == ("10.45.0.3", 1)
            assert metric("nf_rx_sessions_ended_total", reason="expired") == 0
            # It gives no Origin-State-Id, and answers no RAR, so only the lifetime ends these.
            tap.backends = [free_port()]
            await tap.cut()
            await eventually(lambda: not (pcf.sessions or pcrf.sessions))
            assert [each["Termination-Cause"] for each in pcrf.requests(STR)] == [6]
    assert wireshark.faults([each.data for each in pcrf.heard] + tap.messages, tmp_path) == []


async def test_free_diameter_follows_a_redirect(core, tmp_path):
    pcf = await (await core.peer(PCF1)).listen()
    node, port = await core.replica(mode="redirect"), free_port()
    location = await bind(node.http)
    relay = free_diameter(
        tmp_path, port, {BSF: node.diameter_port, PCF1: pcf.port}, PCSCF, "rt_redirect"
    )
    await asyncio.to_thread(relay.__enter__)
    try:
        pcscf = await core.peer()
        await pcscf.connect(port, DRA_ADDRESS)
        assert outcome(await pcscf.ask(aar("s;1", UE))) == (2001, PCF1)
        await node.http.delete(location)
        assert outcome(await pcscf.ask(termination("s;1"))) == (2001, PCF1)
        assert pcf.links[0].greeting["Origin-Host"] == DRA
        assert outcome(await pcscf.ask(aar("s;2", UE))) == (5065, BSF)
    finally:
        relay.__exit__(None, None, None)
