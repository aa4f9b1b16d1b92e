"""Every operation of the Release 17 file, each response held against it by the client."""

import pytest

from tests.support.bindings import (
    BINDINGS,
    BSF,
    MBS_BINDINGS,
    PCF_A,
    SUBSCRIPTIONS,
    SUPI,
    UE_BINDINGS,
    binding,
    create,
    discover,
    patch,
)

POINTS = [{"ipv4Address": "192.0.2.1", "ipv6Address": "2001:db8::1", "transport": "TCP", "port": 0}]
PCF = {"pcfId": PCF_A, "pcfSetId": "set1", "bindLevel": "NF_SET", "suppFeat": "3f"}
SESSION = {"tmgi": {"mbsServiceId": "000001", "plmnId": {"mcc": "001", "mnc": "01"}}}
KINDS = {
    BINDINGS: (binding(pcfIpEndPoints=POINTS, **PCF), {"ipv4Addr": "10.45.0.2"}),
    UE_BINDINGS: ({"supi": SUPI, "pcfForUeIpEndPoints": POINTS, **PCF}, {"supi": SUPI}),
    MBS_BINDINGS: (
        {"mbsSessionId": SESSION, "pcfIpEndPoints": POINTS, **PCF},
        {"mbs_session_id": SESSION},
    ),
}


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_every_operation_succeeds_and_fails_within_its_schema(
    serve, receiver, openapi, protocol
):
    http, seen = (await serve(jobs=False)).client(protocol), set()

    async def note(response):
        segments = response.request.url.path.removeprefix(BSF).split("/")
        seen.add((response.request.method.lower(), segments[1], len(segments), response.is_success))

    http.event_hooks["response"].append(note)
    events = openapi.document(openapi.BSF)["components"]["schemas"]["BsfEvent"]["anyOf"][0]["enum"]
    asked = {"events": events, "notifUri": receiver.url, "notifCorreId": "c", "supi": SUPI}
    subscription = await create(http, SUBSCRIPTIONS, asked)
    await http.post(SUBSCRIPTIONS, json={})
    for collection, (body, query) in KINDS.items():
        path = await create(http, collection, body)
        await http.post(collection, json={})
        await discover(http, collection, **query)
        await discover(http, collection)
        openapi.check_schema(
            openapi.BSF, "BsfSubscription", (await http.put(subscription, json=asked)).json()
        )
        for _ in range(2):
            await patch(http, path, {"pcfId": PCF_A})
            await http.delete(path)
    for request in await receiver.received(4):
        openapi.check_schema(openapi.BSF, "BsfNotification", request.json)
    for _ in range(2):
        await http.delete(subscription)
        await http.put(subscription, json=asked)

    assert seen == {
        (method, path.split("/")[1], len(path.split("/")), success)
        for path, item in openapi.document(openapi.BSF)["paths"].items()
        for method in item.keys() - {"parameters"}
        for success in (True, False)
    }


@pytest.mark.parametrize("release", ["rel-15", "rel-16", "rel-18"])
async def test_other_releases_consumers_get_what_their_schema_says(node, contract, release):
    created = await node.http.post(BINDINGS, json=binding())
    responses = [
        created,
        await discover(node.http, ipv4Addr="10.45.0.2"),
        await node.http.delete(created.headers["location"]),
        await discover(node.http, ipv4Addr="10.45.0.2"),
        await discover(node.http),
    ]
    assert [response.status_code for response in responses] == [201, 200, 204, 204, 400]
    for response in responses:
        contract.check_response(response, contract.BSF.replace("rel-17", release))


async def test_the_contract_check_can_fail(serve, openapi):
    http = (await serve(checked=False)).http
    response = await http.post(BINDINGS, json=binding(pcfFqdn="http://192.0.2.7:8000"))
    with pytest.raises(AssertionError, match="pcfFqdn"):
        openapi.check_response(response)
