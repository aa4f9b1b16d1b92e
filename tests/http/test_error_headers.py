"""An error says which of our NFs it is from, wherever on the way it was made."""

import uuid

import h2.events
import pytest

from loadtest.stores import free_port
from tests.support.bindings import BINDINGS, patch, problem, register
from tests.support.node import start_node
from tests.support.wire import socket_to, wire_to

IDS = {nf_type: str(uuid.uuid4()) for nf_type in ("BSF", "NEF", "PCF")}
NAMES = {nf_type: f"{nf_type}-{instance_id}" for nf_type, instance_id in IDS.items()}
APPLICATIONS = "/nnef-pfdmanagement/v1/applications"
POLICIES = "/npcf-bdtpolicycontrol/v1/bdtpolicies"

both_protocols = pytest.mark.parametrize("protocol", ["http2", "http1"])


async def server_of(node, path=BINDINGS):
    return (await node.http.get(path)).headers["server"]


@both_protocols
async def test_every_error_names_the_nf_whose_api_was_called(serve, protocol):
    node = await serve(nrf={"instance_ids": IDS}, server={"max_body_bytes": 1024})
    http = node.client(protocol)
    for status, nf_type, response in [
        (400, "BSF", await http.get(BINDINGS)),
        (404, "NEF", await http.get(f"{APPLICATIONS}/none")),
        (404, "NEF", await http.delete("/3gpp-pfd-management/v1/af/transactions/none")),
        (400, "PCF", await http.post(POLICIES, json={})),
        (400, "PCF", await http.get("/npcf-bdtpolicycontrol/v2/bdtpolicies")),
        (405, "PCF", await http.head(POLICIES)),
        (413, "PCF", await http.post(POLICIES, json="x" * 2000)),
        (414, "NEF", await http.get(f"{APPLICATIONS}?{'x' * 9000}")),
        (404, "BSF", await http.get("/")),
    ]:
        assert response.status_code == status
        assert response.headers.get_list("server") == [NAMES[nf_type]], response.url
    success = await http.get(f"{BINDINGS}?ipv4Addr=192.0.2.1")
    assert success.headers.get("server") == {"http2": None, "http1": "nf-cluster"}[protocol]


async def test_what_names_no_api_is_answered_by_the_first_nf_that_is_on(serve):
    node = await serve(nrf={"instance_ids": IDS}, bsf={"enabled": False})
    assert await server_of(node) == NAMES["NEF"]
    async with socket_to(node.port) as (reader, writer):
        writer.write(b"NOT HTTP AT ALL\r\n\r\n")
        assert NAMES["NEF"].encode() in await reader.readuntil(b"\r\n\r\n")


async def test_refusals_under_load_name_the_nf_whether_prompt_or_held(serve):
    overload = {"max_in_flight": 1, "max_waiting": 0, "prompt_refusals": 1}
    node = await serve(nrf={"instance_ids": IDS}, overload=overload)
    async with wire_to(node.port) as wire:
        streams = [wire.request("GET", f"{APPLICATIONS}/none") for _ in range(4)]
        assert [await wire.status(stream) for stream in streams] == [404, 503, 503, 503]
        for stream in streams:
            headers = (await wire.until(h2.events.ResponseReceived, stream)).headers
            assert dict(headers)["server"] == NAMES["NEF"]


async def test_without_an_nrf_replicas_behind_one_address_agree_on_an_id(serve):
    roots = ("http://a.example.org", "http://a.example.org/", "http://b.example.org")
    first, same, other = [await server_of(await serve(server={"api_root": r})) for r in roots]
    assert first == same != other
    assert uuid.UUID(first.removeprefix("BSF-")).version == 4


async def test_an_error_does_not_wait_for_ids_that_the_store_cannot_give(receiver):
    tables = {"nrf": {"uri": receiver.url}, "notifier": {"enabled": False}}
    async with start_node(f"redis://127.0.0.1:{free_port()}", jobs=False, **tables) as node:
        assert await server_of(node) == "BSF-unknown"


@both_protocols
async def test_a_415_for_patch_says_which_patch_is_taken(node, protocol):
    http = node.client(protocol)
    patches = [
        api.root + route.path.replace("{", "").replace("}", "")
        for api in node.app.apis
        for route in api.routes
        if route.method == "PATCH"
    ]
    assert len(patches) >= 6
    operations = [{"op": "remove", "path": "/ipDomain"}]
    for path in (*patches, await register(http)):
        for body, media in [({}, "text/plain"), (operations, "application/json-patch+json")]:
            response = await patch(http, path, body, media)
            assert problem(response)[0] == 415, path
            assert response.headers["accept-patch"] == "application/merge-patch+json"
    response = await http.post(BINDINGS, content=b"{}")
    assert (response.status_code, response.headers.get("accept-patch")) == (415, None)
