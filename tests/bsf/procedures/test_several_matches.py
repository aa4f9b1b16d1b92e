"""Discoveries that more than one binding matches."""

import pytest

from nf.bsf.rules.record import now_ms
from tests.support.bindings import PCF_A, PCF_B, SUPI, discover, found, patch, problem, register
from tests.support.node import metric

pytestmark = pytest.mark.any_topology

OTHER = "imsi-001010000000002"
ELSEWHERE = {"pcfFqdn": "other.example.org"}
SESSION = {"supi": SUPI, "dnn": "internet", "snssai": {"sst": 1}}


@pytest.mark.parametrize(
    ("settings", "lenient"),
    [
        ({}, True),
        ({"dialect": "early-r15"}, True),
        ({"dialect": "strict"}, False),
        ({"replace": "never"}, False),
    ],
)
async def test_the_next_ue_on_an_orphans_address_is_found(serve, settings, lenient):
    http, before = (await serve(bsf=settings)).http, metric("nf_bsf_newest_chosen_total")
    for supi in (SUPI, OTHER):
        await register(http, supi=supi, ipv6Prefix="2001:db8::2/128")
    ipv4, ipv6 = {"ipv4Addr": "10.45.0.2"}, {"ipv6Prefix": "2001:db8::2/128"}
    for query in (ipv4, ipv6, ipv4 | ipv6):
        assert await found(http, "supi", **query) == (OTHER if lenient else 400)
    assert await found(http, "supi", supi=SUPI, **ipv4) == SUPI
    assert metric("nf_bsf_newest_chosen_total") - before == (3 if lenient else 0)


async def test_an_smf_finds_the_pcf_of_a_ue_with_two_sessions(node):
    for n in (2, 3):
        await register(node.http, ipv4Addr=f"10.45.0.{n}", pcfId=PCF_A)
    assert await found(node.http, "pcfId", **SESSION) == PCF_A
    await register(node.http, ipv4Addr="10.45.0.4", pcfId=PCF_B)
    refused = await discover(node.http, **SESSION)
    assert refused.json()["detail"] == "several bindings match: add ipv4Addr"


async def test_the_later_registration_is_the_newest_whatever_the_clocks_say(node, monkeypatch):
    start = now_ms()
    for n, skew in enumerate([0, 0, 0, -2000]):
        monkeypatch.setattr("nf.bsf.procedures.registration.now_ms", lambda skew=skew: start + skew)
        addresses = {"ipv4Addr": f"10.45.0.{n // 2}", "ipv6Prefix": "2001:db8::/64"}
        await register(node.http, supi=f"imsi-00101{n}", **addresses)
        for name, value in addresses.items():
            assert await found(node.http, "supi", **{name: value}) == f"imsi-00101{n}"


async def test_a_session_patched_onto_an_orphans_address_is_the_newest(node):
    path = await register(node.http, ipv4Addr="10.45.0.9")
    await register(node.http, supi=OTHER)
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == OTHER
    await patch(node.http, path, {"ipv4Addr": "10.45.0.2"})
    assert await found(node.http, "supi", ipv4Addr="10.45.0.2") == SUPI


async def test_the_advice_names_only_filters_that_lead_to_an_answer(node):
    a, b = ({"ipv6Prefix": f"2001:db8:{x}::/64"} for x in "ab")
    split = [a, b | ELSEWHERE]
    corners = [{"dnn": dnn, "ipDomain": domain} for dnn in "xy" for domain in "ew"]
    for n, (bindings, advice) in enumerate(
        [
            ([{}, {"supi": OTHER} | ELSEWHERE], ": add supi"),
            ([{}, {"dnn": "ims", "snssai": {"sst": 2}}], ": add snssai or dnn"),
            ([{}, {"ipDomain": "east"}], ": add ipDomain"),
            (corners, ": add ipDomain and dnn"),
            (split, ", and no filter tells them apart"),
            ([*split, *(m | {"supi": OTHER} for m in split)], ", and no filter tells them apart"),
        ]
    ):
        for members in bindings:
            await register(node.http, ipv4Addr=f"10.45.0.{n}", **members)
        refused = await discover(node.http, ipv4Addr=f"10.45.0.{n}")
        assert problem(refused)[:2] == (400, "MULTIPLE_BINDING_INFO_FOUND")
        assert refused.json()["detail"] == f"several bindings match{advice}"
