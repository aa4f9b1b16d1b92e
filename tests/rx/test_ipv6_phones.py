"""Calls of a phone that has chosen another IPv6 address than the one that Open5GS has bound."""

from ipaddress import IPv6Address

from loadtest.rx import messages
from loadtest.rx.messages import AAR, aar, voice
from tests.support.n5 import N5Pcf
from tests.support.rx import PCF1, bind, outcome

ON = {"bsf": {"match_ipv6_subnet": True}}
BINDING = {"ipv4Addr": None, "ipv6Prefix": "2001:db8:77:5::5/128", "dnn": "ims"}
PHONE, ELSEWHERE = "2001:db8:77:5:9c1e:42ff:7a10:3b6d", "2001:db8:77:6:9c1e:42ff:7a10:3b6d"


async def test_a_translated_call_names_the_address_that_the_pcf_knows(core):
    async with N5Pcf() as pcf:
        node = await core.replica(ON, n5=True)
        await pcf.bind(node.http, **BINDING)
        pcscf = await core.pcscf(node)
        assert (await pcscf.ask(aar("s", PHONE, voice(PHONE)))).result == 2001
        assert pcf.session["ueIpv6"] == "2001:db8:77:5::5"
        flows = pcf.session["medComponents"]["1"]["medSubComps"]["1"]["fDescs"]
        assert all(PHONE in flow for flow in flows)
        assert (await pcscf.ask(aar("t", ELSEWHERE, voice(ELSEWHERE)))).result == 5065


async def test_a_proxied_call_keeps_the_phones_address(core):
    pcf = await core.pcf()
    node = await core.replica(ON)
    await bind(node.http, **BINDING)
    pcscf = await core.pcscf(node)
    sent = aar("s", PHONE, voice(PHONE))
    assert outcome(await pcscf.ask(sent)) == (2001, PCF1)
    (got,) = pcf.requests(AAR)
    assert b"\0\x80" + IPv6Address(PHONE).packed in got.data
    assert (await pcscf.ask(aar("t", ELSEWHERE))).result == 5065


async def test_a_subnet_of_two_subscribers_needs_an_identity(core):
    await core.pcf()
    node = await core.replica(ON)
    await bind(node.http, **BINDING)
    await bind(node.http, **BINDING | {"ipv6Prefix": "2001:db8:77:5::6/128", "supi": "imsi-2"})
    pcscf = await core.pcscf(node)
    assert (await pcscf.ask(aar("s", PHONE))).result == 5012
    assert (await pcscf.ask(aar("t", PHONE, messages.subscriber(1, "2")))).result == 2001
