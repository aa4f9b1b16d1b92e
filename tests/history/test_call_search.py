"""Real calls, as the admin API and the console's pages then show them."""

import html
import re

import pytest

from loadtest.rx.messages import ASR, PCSCF, aar, termination, voice
from loadtest.stores import free_port
from nf.history import call_search
from tests.console.test_pages import MARKUP
from tests.support.bindings import SUPI
from tests.support.history import history
from tests.support.n5 import N5Pcf
from tests.support.rx import PCF1, UE, bind, from_pcf


async def get(node, path, **params):
    response = await node.ops.get(f"/admin/v1/history{path}", params=params)
    assert response.status_code == 200, response.text
    return response.json()


async def outcomes(node, **params):
    """Of all pages, which are short."""
    found, cursor = [], ""
    while cursor is not None:
        page = await get(node, "/calls", limit=2, cursor=cursor, **params)
        found += [(each["session"], each["outcome"], each["reason"]) for each in page["items"]]
        assert page["next"] != cursor
        cursor = page["next"]
    return found


async def arrows(node, session, **params):
    page = (await node.ops.get("/calls/call", params={"session": session, **params})).text
    assert "<script>alert" not in page
    drawn = re.findall(r'class="unseen">([^<]*):</span>\s*<b>(.*?)</b>', page)
    return [f"{way}: {label}" for way, label in drawn]


@pytest.fixture
async def node(core):
    """A replica that has served six calls."""
    pcf = await core.pcf(respond=lambda request: 5063 if request["Session-Id"] == MARKUP else 2001)
    node = await core.replica()
    await bind(node.http)
    pcscf = await core.pcscf(node)
    for request in (aar("over", UE), termination("over"), aar("aborted", UE), aar(MARKUP, UE)):
        await pcscf.ask(request)
    await pcf.ask(from_pcf(ASR, "aborted"))
    await history(node, 2, errors=True)
    for request in (aar("lost", "10.9.0.1"), aar("over", "10.9.0.2"), aar("live", UE)):
        await pcscf.ask(request)
    await history(node, 9, only_calls=True)
    return node


@pytest.mark.any_topology
async def test_calls_are_listed_and_counted(node, monkeypatch):
    unbound = [("over", "failed", "no_binding"), ("lost", "failed", "no_binding")]
    refused = [("aborted", "cut_off", "pcf_aborted"), (MARKUP, "failed", "peer_refused")]
    live, over = ("live", "live", ""), ("over", "ended", "")
    assert await outcomes(node) == [live, *unbound, *refused, over]
    assert await outcomes(node, errors=True, pcscf=PCSCF.upper()) == [*unbound, *refused]
    assert await outcomes(node, reason="no_binding", since="1h") == unbound
    assert await outcomes(node, address=UE) == [live, *refused, over]
    assert await outcomes(node, supi=f' "{SUPI}" ', pcf=PCF1) == [live, *refused, over]
    assert await outcomes(node, pcf=f"aaa://{PCF1}:3868") == [live, *refused, over]
    assert await outcomes(node, session="over") == [unbound[0], over]
    assert await outcomes(node, until="1h") == await outcomes(node, pcf="gone") == []

    reasons = await get(node, "/reasons")
    assert (reasons["calls"], reasons["complete"], reasons["notices"]) == (4, True, [])
    counts = [(each["reason"], each["calls"]) for each in reasons["items"]]
    assert counts == [("no_binding", 2), ("pcf_aborted", 1), ("peer_refused", 1)]
    assert reasons["items"][2]["latest"]["resultName"] == "REQUESTED_SERVICE_NOT_AUTHORIZED"

    monkeypatch.setattr(call_search, "MOST_EXAMINED", 2)
    part = await get(node, "/reasons")
    assert (part["calls"], part["complete"]) == (2, False)
    assert "only those since" in part["notices"][0]
    assert await outcomes(node) == [live, *unbound, *refused, over]


async def test_events_are_paged_and_bad_parameters_are_explained(node):
    latest = await get(node, "", session="'over'", limit=2)
    rest = await get(node, "", session="over", cursor=latest["next"])
    assert [each["result"] for each in latest["items"] + rest["items"]] == ["5065", "2001", "2001"]
    assert rest["next"] is None
    for path in ("", "/calls", "/reasons"):
        for query, text in [("since=14:05", "add UTC"), ("address=10.9", "address: 10.9")]:
            refusal = await node.ops.get(f"/admin/v1/history{path}?{query}")
            assert (refusal.status_code, text in refusal.text) == (400, True)
    assert (await node.ops.get("/admin/v1/history/calls?cursor=x")).status_code == 400


async def test_the_pages_lead_from_a_reason_and_from_a_ue_to_a_call(node):
    async def follow(text, pattern):
        link = html.unescape(re.search(f'href="({pattern}[^"#]*)', text)[1])
        return (await node.ops.get(link)).text

    page = await follow((await node.ops.get("/calls")).text, r"/calls\?reason=")
    assert page.count(">Failed</span>") == 2
    assert "The call has failed" in await follow(page, r"/calls/call\?session=over")
    timeline = (await node.ops.get("/ues", params={"q": UE})).text
    earlier = await follow(timeline, r"/calls/call\?session=over")
    assert "The call has ended" in earlier
    assert "Other calls with this Session-Id" in earlier
    assert "no binding has this address" in (await node.ops.get("/ues?q=10.9.0.1")).text
    assert await arrows(node, "lost") == ["P-CSCF to nf: AAR", "nf to P-CSCF: AAA 5065"]
    assert await arrows(node, MARKUP) == [
        "P-CSCF to nf: AAR",
        "nf to PCF: AAR",
        "PCF to nf: AAA 5063",
        "nf to P-CSCF: AAA 5063",
    ]
    assert {"PCF to nf: ASR", "nf to P-CSCF: ASR", "nf: Session ended"} < {
        *await arrows(node, "aborted")
    }
    for path, status in [("/call", 404), ("/call?session=x", 404), ("?since=soon", 400)]:
        assert (await node.ops.get(f"/calls{path}")).status_code == status


async def test_the_diagram_of_a_translated_call(core):
    async with N5Pcf() as pcf:
        node = await core.replica({"jobs": True}, n5=True)
        await pcf.bind(node.http)
        pcscf = await core.pcscf(node)
        await pcscf.ask(aar("s", UE, voice()))
        await pcf.terminate()
        await pcscf.ask(termination("s"))
        await history(node, 6, session="s")
    drawn = await arrows(node, "s")
    assert drawn[1:3] == ["nf to PCF: N5 create", "PCF to nf: 201"]
    later = {"PCF to nf: N5 terminate", "nf to P-CSCF: ASR", "P-CSCF to nf: ASA 2001"}
    assert later | {"nf to PCF: N5 delete", "PCF to nf: 204"} < set(drawn)
    assert await outcomes(node) == [("s", "cut_off", "pcf_aborted")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "middle", "outcome"),
    [
        ("silent", ["nf to PCF: AAR", "PCF to nf: No answer"], ("failed", "peer_silent")),
        ("dead", ["nf to PCF: Not delivered"], ("failed", "peer_unreachable")),
        ("redirect", [], ("redirected", "")),
    ],
)
async def test_the_diagram_of_a_call_that_no_pcf_answers(core, fault, middle, outcome):
    await core.pcf(respond=lambda request: None)
    if fault == "dead":
        core.listed[PCF1] = f"127.0.0.1:{free_port()}"
    node = await core.replica(timeout=1, mode="redirect" if fault == "redirect" else "proxy")
    await bind(node.http)
    await (await core.pcscf(node)).ask(aar("s", UE))
    await history(node, 1, session="s")
    drawn = [each for each in await arrows(node, "s") if each != "nf: Session ended"]
    assert drawn[1 : len(middle) + 2] == [*middle, f"nf to P-CSCF: AAA {3002 if middle else 3006}"]
    assert await outcomes(node) == [("s", *outcome)]
