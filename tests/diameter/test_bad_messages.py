"""A malformed message gets its result, or ends its own connection."""

import asyncio

import pytest

from loadtest.rx import messages
from loadtest.rx.messages import AAR, BSF, aar, avp
from tests.support.rx import PCF1, UE, bind, outcome


def changed(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def nested(depth):
    group = avp("Media-Component-Description", b"")
    for _ in range(depth):
        group = avp("Media-Component-Description", group.as_bytes())
    return group


@pytest.fixture
async def call(core):
    pcf = await core.pcf()
    node = await core.replica(max_message_bytes=8192)
    await bind(node.http)
    return node, pcf, await core.pcscf(node)


async def test_each_fault_gets_its_result_and_the_connection_stays(call):
    _, pcf, pcscf = call
    whole = aar("s", UE, avp("Class", b"1234"))
    faults = [
        (5014, changed(whole, len(whole) - 7, b"\0\1\0")),
        (5014, changed(aar("s", UE), len(aar("s", UE)) - 7, b"\0\0\0")),
        (5014, aar("s", UE, avp("Media-Component-Description", b"\0\0\2\6\xc0\0\0\xff"))),
        (5014, aar("s", UE, Rx_Request_Type=b"\0")),
        (5004, aar("s", UE, nested(400))),
        (5004, aar("s", Framed_IP_Address=b"10.45.0.2")),
        (5004, aar("s", Framed_IPv6_Prefix=b"\0\x81" + bytes(16))),
        (5004, aar("s", UE, Called_Station_Id=b"\xff")),
        (5004, aar("s" * 1025, UE)),
        (5009, aar("s", UE, messages.framed("10.45.0.3"))),
        (5005, messages.request(AAR, messages.origin(messages.PCSCF))),
        (5005, messages.request(AAR, [avp("Session-Id", "s")])),
        (5015, aar("s", UE, avp("Class", bytes(8192 - len(aar("s", UE)) - 8)))),
        (3008, changed(aar("s", UE), 4, b"\xe0")),
        (3002, changed(aar("s", UE), 4, b"\x80")),
        (3007, changed(aar("s", UE), 8, (16777238).to_bytes(4))),
        (3001, messages.in_session(272, "s")),
        (3005, aar("s", UE, Route_Record=BSF.upper())),
        (3002, aar("s", UE, Route_Record=PCF1)),
    ]
    answers = [await pcscf.ask(request) for _, request in faults]
    assert [outcome(each) for each in answers] == [(result, BSF) for result, _ in faults]
    for (result, request), answer in zip(faults, answers, strict=True):
        assert answer.header.is_error == (result < 4000)
        assert answer.data[16:20] == request[16:20]
        assert answer["Error-Message"]
        assert bool(answer.all("Failed-AVP")) == (result in (5004, 5005, 5009, 5014))
    assert not pcf.requests(AAR)
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)


async def test_a_message_that_cannot_be_framed_ends_only_its_connection(core, call):
    node, _, pcscf = call
    for start, result in ((b"\2", 5011), (b"\1\xff\xff\xfc", 5015), (b"\1\0\0\4", 5015)):
        (link,) = (await core.pcscf(node)).links
        assert (await link.ask(changed(aar("s", UE), 0, start))).result == result
        await link.closed.wait()
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)


async def test_messages_may_arrive_in_any_pieces(call):
    (link,) = call[2].links
    first, second = aar("1", UE), aar("2", UE)
    for at in range(0, len(first) - 7, 7):
        link.writer.write(first[at : at + 7])
        await asyncio.sleep(0.001)
    link.writer.write(first[at + 7 :])
    assert (await link.ask(second))["Session-Id"] == "2"
    assert [request["Session-Id"] for request in call[1].requests(AAR)] == ["1", "2"]


async def test_a_malformed_unasked_or_overlong_answer_is_not_passed_on(call):
    _, pcf, pcscf = call

    def damaged(request):
        answer = messages.answer(request, PCF1)
        return changed(answer, 12, b"none") + changed(answer, 25, b"\xff")

    pcf.respond = damaged
    assert outcome(await pcscf.ask(aar("s", UE))) == (3002, BSF)
    pcf.respond = lambda request: messages.answer(request, PCF1, 2001, avp("Class", bytes(1 << 20)))
    assert "too long" in (await pcscf.ask(aar("s", UE)))["Error-Message"]
    pcf.respond = lambda request: 2001
    assert outcome(await pcscf.ask(aar("s", UE))) == (2001, PCF1)
    assert len(pcf.links) == 1
