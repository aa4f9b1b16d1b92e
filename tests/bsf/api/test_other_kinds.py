"""The PCF for a UE, and the PCF for an MBS session."""

import asyncio

import pytest

from tests.support.bindings import (
    BINDINGS,
    MBS_BINDINGS,
    PCF_A,
    SUPI,
    UE_BINDINGS,
    buckets,
    create,
    discover,
    patch,
    problem,
)
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology

UE = {"supi": SUPI, "gpsi": "msisdn-15550001", "pcfForUeFqdn": "am.example.org", "pcfId": PCF_A}
TMGI = {"mbsServiceId": "00000a", "plmnId": {"mcc": "001", "mnc": "01"}}
SSM = {"sourceIpAddr": {"ipv6Addr": "2001:db8::1"}, "destIpAddr": {"ipv6Addr": "ff3e::1"}}
MBS = {"mbsSessionId": {"tmgi": TMGI, "ssm": SSM}, "pcfFqdn": "mbs.example.org"}


async def test_the_pcfs_for_a_ue(node, redis):
    async def listed(**query):
        return (await discover(node.http, UE_BINDINGS, **query)).json()

    other = {"supi": SUPI, "pcfForUeFqdn": "ue.example.org", "pcfSetId": "s", "bindLevel": "NF_SET"}
    await create(node.http, UE_BINDINGS, UE)
    retried, second = [await create(node.http, UE_BINDINGS, body) for body in (UE, other)]
    assert await listed(supi=SUPI) in ([UE, other], [other, UE])
    assert await listed(gpsi=UE["gpsi"]) == await listed(supi=SUPI, gpsi=UE["gpsi"]) == [UE]
    assert await listed(supi="imsi-001010000000002", gpsi=UE["gpsi"]) == []

    moved = await patch(node.http, retried, {"pcfForUeFqdn": "new.example.org"})
    assert (
        [moved.json()]
        == await listed(gpsi=UE["gpsi"])
        == [UE | {"pcfForUeFqdn": "new.example.org"}]
    )
    assert (await node.http.delete(second.replace(UE_BINDINGS, BINDINGS))).status_code == 404
    for path in (retried, second):
        assert (await node.http.delete(path)).status_code == 204
    assert await listed(supi=SUPI) == []
    await eventually(lambda: not buckets(redis))


async def test_the_pcf_for_an_mbs_session_is_found_by_either_identifier(node, redis):
    async def listed(**session):
        return (await discover(node.http, MBS_BINDINGS, mbs_session_id=session)).json()

    path = await create(node.http, MBS_BINDINGS, MBS)
    assert await listed(tmgi=TMGI | {"mbsServiceId": "00000A"}) == [MBS]
    assert await listed(ssm=SSM | {"destIpAddr": {"ipv6Addr": "ff3e:0::1"}}) == [MBS]
    assert await listed(tmgi=TMGI, ssm=SSM) == [MBS]
    assert await listed(tmgi=TMGI, nid="000007ed9d5") == []
    quoted = await discover(node.http, MBS_BINDINGS, mbs_session_id={"ssm": SSM}, supp_feat='"1"')
    assert quoted.json() == [MBS | {"suppFeat": "1"}]

    await patch(node.http, path, {"pcfId": PCF_A})
    assert await listed(tmgi=TMGI) == [MBS | {"pcfId": PCF_A}]
    assert (await node.http.delete(path)).status_code == 204
    await eventually(lambda: not buckets(redis))


async def test_identifiers_of_two_mbs_sessions_are_ambiguous(node):
    for session in ({"tmgi": TMGI}, {"ssm": SSM}):
        await create(node.http, MBS_BINDINGS, MBS | {"mbsSessionId": session})
    refused = await discover(node.http, MBS_BINDINGS, mbs_session_id=MBS["mbsSessionId"])
    assert problem(refused)[:2] == (400, "MULTIPLE_BINDING_INFO_FOUND")


async def test_an_mbs_session_gets_one_pcf_even_in_a_race(serve):
    nodes = [await serve(), await serve()]
    bodies = [MBS, {"mbsSessionId": {"ssm": SSM}, "pcfFqdn": "rival.example.org"}]
    responses = await asyncio.gather(
        *(node.http.post(MBS_BINDINGS, json=body) for node, body in zip(nodes, bodies, strict=True))
    )
    winner, loser = sorted(responses, key=lambda response: response.status_code)
    assert winner.status_code == 201
    assert problem(loser)[:2] == (403, "EXISTING_BINDING_INFO_FOUND")
    assert loser.json()["pcfFqdn"] == winner.json()["pcfFqdn"]


async def test_what_is_missing_is_named(node):
    for collection, body, pointer in [
        (UE_BINDINGS, {"pcfForUeFqdn": "am.example.org"}, "/supi"),
        (UE_BINDINGS, {"supi": SUPI}, "/pcfForUeFqdn"),
        (MBS_BINDINGS, {"pcfFqdn": "mbs.example.org"}, "/mbsSessionId"),
        (MBS_BINDINGS, MBS | {"mbsSessionId": {}}, "/mbsSessionId"),
        (MBS_BINDINGS, MBS | {"mbsSessionId": {"ssm": SSM | {"destIpAddr": {}}}}, "/mbsSessionId"),
        (MBS_BINDINGS, {"mbsSessionId": {"tmgi": TMGI}}, "/pcfFqdn"),
    ]:
        assert problem(await node.http.post(collection, json=body))[::2] == (400, pointer)
    for collection, query, name in [
        (UE_BINDINGS, {}, "supi"),
        (MBS_BINDINGS, {}, "mbs-session-id"),
        (MBS_BINDINGS, {"mbs_session_id": {}}, "mbs-session-id"),
    ]:
        response = await discover(node.http, collection, **query)
        assert problem(response)[::2] == (400, f"query {name}")
