import os
import sys

import pytest

from loadtest.rx.messages import ASR, RAR, aar, avp, avps, voice
from loadtest.rx.real import run_isolated, why_not_isolated
from tests.rx.real import isolated, rollout
from tests.support import wireshark
from tests.support.calls import supported
from tests.support.n5 import N5Pcf
from tests.support.node import eventually
from tests.support.rx import UE, bind
from tests.support.tools import require

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("peer", "programs"),
    [("kamailio", ["kamailio", "tshark", "helm"]), ("free_diameter", ["freeDiameterd"])],
)
def test_with_a_real_peer(peer, programs):
    """Its scenes run one after the other, since two Kamailios would share a pipe in /tmp."""
    require(*programs)
    if reason := why_not_isolated():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no namespace: {reason}")
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--tb=short"]
    command += ["-k", peer, isolated.__file__, rollout.__file__]
    # On a busy machine, Kamailio's processes now and then trip over each other.
    for _ in range(2):
        if not (done := run_isolated(command)).returncode:
            return
        print(done.stdout, done.stderr)
    pytest.fail(f"the scenes with {peer} failed twice")


async def test_tshark_finds_nothing_malformed_in_what_we_say_ourselves(core, tmp_path):
    pcf = await core.pcf()
    node = await core.replica(mode="redirect", n5=True, watchdog=0.5)
    pcscf = await core.pcscf(node)
    await bind(node.http, ipv4Addr="10.45.0.3")
    proxy = avp("Proxy-Info", avps(Proxy_Host="dra.test", Proxy_State="state"))
    damaged = avp("Media-Component-Description", b"\0\0\2\6\xc0\0\0\xff\0\0\x28\xaf")
    async with N5Pcf() as n5:
        await n5.bind(node.http)
        actions = [avp("Specific-Action", n) for n in range(17)]
        requests = [
            aar("1", UE, voice(), *actions),
            aar("2", "10.45.0.3"),
            aar("3", "10.9.9.9", proxy),
            aar("4", UE, damaged),
            aar("5", UE, avp("Proxy-Info", b"\0")),
            aar("", UE),
            aar("6", UE, Rx_Request_Type=b""),
        ]
        results = [(await pcscf.ask(request)).result for request in requests]
        assert results == [2001, 3006, 5065, 5014, 5014, 5005, 5014]
        await n5.notify(
            *("ACCESS_TYPE_CHANGE", "PLMN_CHG", "CHARGING_CORRELATION", "OUT_OF_CREDIT"),
            accessType="3GPP_ACCESS",
            ratType="NR",
            plmnId={"mcc": "001", "mnc": "01"},
            anChargIds=[{"accNetChaIdValue": 7, "flows": [{"medCompN": 1, "fNums": [1]}]}],
            anChargAddr={"anChargIpv6Addr": "2001:db8::5"},
        )
        await n5.terminate()
    await eventually(lambda: pcscf.requests(RAR)[3:] and pcscf.requests(ASR) and pcf.requests(280))
    await core.close()
    heard = [each.data for each in (*pcscf.heard, *pcf.heard)]
    assert {int.from_bytes(each[5:8]) for each in heard} == {257, 258, 265, 274, 280, 282}
    assert wireshark.faults(heard, tmp_path) == []
    assert wireshark.faults([heard[0][:25] + b"\xff" + heard[0][26:]], tmp_path)


async def test_tshark_reads_a_location_as_the_pcf_has_given_it(core, tmp_path):
    node = await core.replica(n5=True)
    pcscf, plmn = await core.pcscf(node), {"mcc": "310", "mnc": "410"}
    area = {"tai": {"plmnId": plmn, "tac": "1234"}}
    places = [
        {"nrLocation": area | {"ncgi": {"plmnId": plmn, "nrCellId": "123456789"}}},
        {"eutraLocation": area | {"ecgi": {"plmnId": plmn, "eutraCellId": "0001000"}}},
        {"n3gaLocation": {"twapId": {"ssId": "cafe", "bssId": "00-00-5e-00-53-01"}}},
    ]
    async with N5Pcf() as n5:
        await n5.bind(node.http)
        await pcscf.ask(aar("s", UE, supported(1, 5), Specific_Action=12, Required_Access_Info=0))
        for place in places:
            when = {"ueTimeZone": "-08:00+1", "ueLocTime": "2040-01-31T08:00:02Z"}
            await n5.notify("ANI_REPORT", ueLoc=place, **when)
    heard = [each.data for each in pcscf.heard]
    assert wireshark.faults(heard, tmp_path) == []
    shown = wireshark.decoded(heard, tmp_path)
    # Decoders disagree on which end of an NR cell's identity has the spare bits.
    for expected in (
        "(410)",
        "0x001234",
        "Identifier): 4096",
        "SSID",
        "GMT - 8 hours",
        "Jan 31, 2040 08:00:02",
    ):
        assert expected in shown
