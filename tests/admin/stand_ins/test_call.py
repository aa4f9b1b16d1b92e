"""A test call through a real replica, to PCFs that share no code with nf, and to our own."""

import asyncio
import json
import shlex
import signal

import msgspec
import pytest

from loadtest.processes import NF, clean_environment
from loadtest.rx import messages
from loadtest.rx.messages import AAR, ASR, BSF, RAR, STR
from loadtest.stand_in import listening
from loadtest.stores import free_port
from nf.admin.probe.access import Access
from nf.admin.stand_ins.pcf import Pcf
from nf.admin.stand_ins.pcscf import Call, port_to_call
from nf.admin.stand_ins.voice import Caller
from nf.base.errors import UnavailableError
from nf.config import Settings
from nf.rx.procedures.n5 import pcfs
from nf.rx.store.peers import PeerRecords
from tests.support import keys
from tests.support.bindings import register
from tests.support.calls import audio, video
from tests.support.commands import invoke
from tests.support.n5 import SESSIONS, N5Pcf
from tests.support.node import client, eventually
from tests.support.rx import PCF1, UE, bind, from_pcf

NAME = "nf-probe.5gc.test"


class Placed:
    """A call that runs in a task, with the settings of a server that listens at `port`."""

    def __init__(self, port, *caller, hold=0, url=None, tls=None, **diameter):
        diameter = {"enabled": True, "origin_host": BSF, "port": port, **diameter}
        settings = msgspec.convert({"diameter": diameter, "tls": tls or {}}, Settings)
        access, self.said = Access(settings, (), "", ""), []
        self.call = Call(settings, access, Caller.of(*caller or [UE]), self.said.append)
        self.report = self.call.report
        self.task = asyncio.create_task(self.call.run(port_to_call(url, settings, access), hold))

    async def ended(self):
        await self.task
        return self.report


async def test_a_call_is_opened_and_ended_and_its_pcscf_is_not_missed(core, store):
    pcf = await core.keeping_pcf()
    node = await core.replica({"jobs": True})
    await bind(node.http, dnn="ims", ipDomain="north")
    placed = Placed(node.diameter_port, f' "{UE}", ', "IMS", "north", hold=60, host="0.0.0.0")
    status = node.app.services.rx_status

    async def pcscf_is(health):
        peers = await status.health()
        return [each.health for each in peers if each.name == NAME] == [health] and peers

    await eventually(lambda: pcf.sessions)
    await status.remember(await eventually(lambda: pcscf_is("up")))
    (aar,) = pcf.requests(AAR)
    assert (aar["Called-Station-Id"], aar["IP-Domain-Id"]) == ("IMS", "north")
    assert 60 < aar["Authorization-Lifetime"] < 120
    placed.task.cancel()
    await asyncio.wait([placed.task])
    report = placed.report
    assert (report.ok, report.answered_by, report.end_result, pcf.sessions) == (
        True,
        PCF1,
        2001,
        {},
    )
    assert not [
        peer.problem for peer in await eventually(lambda: pcscf_is("unknown")) if peer.problem
    ]

    async def has_left_in_order():
        return NAME.encode() not in {link.af for link in await PeerRecords(store).links()}

    await eventually(has_left_in_order)


async def test_an_interrupted_call_awaits_its_answer_and_is_then_ended(core):
    async def respond(request):
        if request.command == AAR:
            placed.task.cancel()
            await asyncio.sleep(0.1)
            assert not pcf.requests(STR)
        return 2001

    pcf = await core.pcf(respond=respond)
    node = await core.replica()
    await bind(node.http)
    placed = Placed(node.diameter_port, hold=60)
    await asyncio.wait([placed.task])
    assert (placed.report.result, len(pcf.requests(STR))) == (2001, 1)


@pytest.mark.parametrize("address", [UE, "[2001:DB8:1::7]"])
async def test_its_request_is_valid_in_n5_too(core, address):
    async with N5Pcf() as pcf:
        node = await core.replica(n5=True)
        await pcf.bind(node.http, ipv6Prefix="2001:db8:1::/64")
        assert (await Placed(node.diameter_port, address).ended()).ok
        asked = pcf.changes[0].json["ascReqData"]
        assert address.strip("[]").lower() in (asked.get("ueIpv4"), asked.get("ueIpv6"))
        assert asked["medComponents"]["1"]["medType"] == "AUDIO"
        await eventually(lambda: not pcf.sessions)


async def test_a_refusal_is_told_with_its_reason_and_needs_no_str(core):
    node = await core.replica()
    report = await Placed(node.diameter_port).ended()
    assert (report.ok, report.result, report.end_result) == (False, 5065, None)
    assert "5065 IP-CAN_SESSION_NOT_AVAILABLE: no PCF has registered a binding" in report.problem


@pytest.mark.parametrize(
    ("command", "values", "problem"),
    [
        (ASR, {"Abort_Cause": 0}, f"{PCF1} aborted the call"),
        (RAR, {"Specific_Action": 9}, "the bearer could not be set up"),
    ],
)
async def test_the_pcf_is_answered_and_may_cut_the_call_off(core, command, values, problem):
    pcf = await core.keeping_pcf()
    node = await core.replica()
    await bind(node.http)
    placed = Placed(node.diameter_port, hold=60)
    await eventually(lambda: placed.said)

    async def ask(command, session=placed.report.session_id, **values):
        return (await pcf.ask(from_pcf(command, session, Destination_Host=NAME, **values))).result

    assert await ask(ASR, "another") == 5002
    assert await ask(RAR, Specific_Action=8) == 2001
    assert (placed.said[-1], placed.task.done()) == (
        "The PCF reports that the bearer is set up.",
        False,
    )
    assert await ask(command, **values) == 2001
    assert ((await placed.ended()).problem, placed.report.ok, pcf.sessions) == (problem, False, {})


async def test_the_call_is_ended_before_a_stopping_replica_lets_go(core):
    pcf = await core.keeping_pcf()
    node = await core.replica(timeout=20)
    await bind(node.http)
    placed = Placed(node.diameter_port, hold=60)
    await eventually(lambda: placed.said)
    await core.stop_replicas()
    assert ("asked to disconnect" in (await placed.ended()).problem, pcf.sessions) == (True, {})


async def test_a_lost_connection_is_told_from_a_refusal(core):
    peer = await (await core.peer(BSF)).listen()
    placed = Placed(peer.port, hold=60)
    await eventually(lambda: placed.said)
    await peer.stop()
    assert (await placed.ended()).problem == "the connection was closed with the call up"
    assert placed.call.is_unreachable


async def test_a_redirect_names_the_pcf(core):
    await core.pcf()
    node = await core.replica(mode="redirect")
    await bind(node.http)
    placed = Placed(0, url=f"127.0.0.1:{node.diameter_port}")
    assert ((await placed.ended()).ok, f"redirected to aaa://{PCF1}" in placed.said[0]) == (
        True,
        True,
    )


async def test_what_keeps_it_out_is_named(core):
    for allow, words in (
        (["127.0.0.9"], "diameter.allow must admit 127.0.0.1"),
        (["pcscf.ims.test"], f"refuses {NAME} with 3010"),
    ):
        node = await core.replica(allow=allow)
        with pytest.raises(UnavailableError, match=words):
            await Placed(node.diameter_port).ended()


async def test_it_uses_the_tls_of_the_settings(core, tmp_path):
    authority = keys.Authority(tmp_path, "core")
    ca = str(authority.file)
    tls = {**authority.issue("nf").settings, "ca_file": ca, "client_ca_file": ca}
    node = await core.replica({"tls": tls})
    assert (await Placed(node.diameter_port, tls=tls).ended()).result == 5065
    with pytest.raises(UnavailableError, match="TLS must suit both ends"):
        await Placed(node.diameter_port).ended()


async def test_our_pcf_follows_a_session_and_says_so(core):
    said = []
    async with listening(Pcf(said.append).api) as url, client(url, checked=False) as http:
        node = await core.replica(fallback=[url])
        pcscf = await core.pcscf(node)
        for request in (messages.aar("s", UE, audio()), messages.aar("s", UE, video())):
            assert (await pcscf.ask(request)).result == 2001
        path = f"{SESSIONS}/{(name := said[0].split()[2])}"
        assert (await http.get(path)).json()["ascReqData"]["ueIpv4"] == UE
        assert (await pcscf.ask(messages.termination("s"))).result == 2001
        await eventually(lambda: len(said) == 3)
        assert said == [
            f"Accepted session {name} for {UE}: audio",
            f"Changed session {name} for {UE}: audio, video",
            f"Ended session {name}",
        ]
        assert (await http.get(path)).status_code == 404
        assert (await http.post(SESSIONS, json=[])).status_code == 400


@pytest.mark.slow
@pytest.mark.parametrize("refuses", [False, True])
async def test_our_pcf_is_not_missed_until_a_call_needs_it(core, monkeypatch, refuses):
    monkeypatch.setattr(pcfs, "PROBE_SECONDS", 0.05)
    node = await core.replica(n5=True)

    async def is_reported(*health):
        workers = await node.app.services.rx_status.workers()
        return [bool(each.problem) for w in workers for each in w.n5.values()] == list(health)

    said = []
    async with listening(Pcf(said.append, refuses=refuses).api) as url:
        points = [{"ipv4Address": "127.0.0.1", "port": int(url.rpartition(":")[2])}]
        await register(node.http, pcfFqdn=None, pcfIpEndPoints=points)
        assert (await Placed(node.diameter_port).ended()).ok != refuses
        await eventually(lambda: said[-1].startswith(("Ended", "Refused")))
        await eventually(lambda: is_reported(False))
    await eventually(is_reported)
    assert (await Placed(node.diameter_port).ended()).result == 3002
    await eventually(lambda: is_reported(True))


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["10.45.0"], 2, "is no IPv4 or IPv6 address"),
        ([UE], 2, "diameter.enabled is off: give the server's --config"),
        ([UE, "--hold", "soon"], 2, "--hold must be a duration"),
        ([UE, "--hold", "nan"], 2, "--hold must be from 0"),
        ([UE, "--url", "http://127.0.0.1"], 2, "--url must look like aaa://"),
        ([UE, "--url", ""], 2, "--url must look like aaa://"),
    ],
)
def test_bad_input_is_named(arguments, status, words, tmp_path):
    result = invoke("rx", "call", *arguments, env={"HOME": tmp_path})
    assert (result.exit_code, words in result.stderr) == (status, True), result.stderr


async def started(*arguments):
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
    return await asyncio.create_subprocess_exec(*NF, *arguments, env=clean_environment(), **pipes)


@pytest.mark.slow
async def test_ctrl_c_hangs_up(core):
    pcf = await core.keeping_pcf()
    node = await core.replica()
    await bind(node.http)
    url = f"aaa://127.0.0.1:{node.diameter_port}"
    process = await started("rx", "call", UE, "--url", url, "--hold", "1m")
    assert b"is up" in await process.stdout.readline()
    process.send_signal(signal.SIGINT)
    output, _ = await process.communicate()
    assert (process.returncode, b"has ended" in output, pcf.sessions) == (0, True, {})


@pytest.mark.slow
async def test_the_commands_show_a_refusal_and_lead_to_its_history(core, operator, nf):
    pcf = await started("rx", "pcf", "--port", "0", "--refuse")
    try:
        port = int((await pcf.stdout.readline()).split()[4].rpartition(b":")[2])
        node = await core.replica(n5=True)
        points = [{"ipv4Address": "127.0.0.1", "port": port}]
        await register(node.http, pcfFqdn=None, pcfIpEndPoints=points)
        url = f"aaa://127.0.0.1:{node.diameter_port}"
        refused = await operator.run("rx", "call", UE, "--url", url, "--json")
    finally:
        pcf.terminate()
        output, _ = await pcf.communicate()
    assert (pcf.returncode, output) == (0, f"Refused a session for {UE}: audio\n".encode())
    report = json.loads(refused.stdout)
    assert (refused.returncode, report["ok"], report["result"]) == (1, False, 5063)

    async def history():
        return (await asyncio.to_thread(nf, *shlex.split(report["history"])[1:])).stdout

    assert "reason=peer_refused" in await eventually(history)
    absent = await operator.run("rx", "call", UE, "--url", f"aaa://127.0.0.1:{free_port()}")
    assert (absent.returncode, "cannot connect" in absent.stderr) == (3, True)
