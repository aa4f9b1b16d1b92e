"""`oauth2.check_consumers`, with an NRF that knows each consumer's type."""

import asyncio
import uuid

import msgspec
import pytest

from nf.runtime.changes import with_values
from nf.security.tokens import OAuth2Settings
from tests.nrf.stand_in import Nrf
from tests.support.bindings import BINDINGS, binding
from tests.support.keys import ec_key, public_pem, token
from tests.support.node import eventually, metric

KEY = ec_key()


def bearer(sub, **claims):
    return {"authorization": f"Bearer {token(KEY, sub=sub, **claims)}"}


async def registering(http, sub, **claims):
    return (await http.post(BINDINGS, json=binding(), headers=bearer(sub, **claims))).status_code


@pytest.fixture
async def nrf():
    async with Nrf() as nrf:
        yield nrf


@pytest.fixture
def checking(serve, tmp_path):
    (file := tmp_path / "nrf.pem").write_text(public_pem(KEY))

    def start(nrf=None, **oauth2):
        tables = {"oauth2": {"public_key_file": str(file), "check_consumers": True, **oauth2}}
        return serve(jobs=False, **(nrf.tables(tables) if nrf else tables))

    return start


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_only_a_pcf_deletes_a_binding_whatever_another_calls_itself(checking, nrf, protocol):
    http, pcf, af = (await checking(nrf)).client(protocol), nrf.add_pcf(), str(uuid.uuid4())
    nrf.profiles[af] = {"nfType": "AF"}
    created = await http.post(BINDINGS, json=binding(), headers=bearer(pcf))
    path = f"{BINDINGS}/{created.headers['location'].rpartition('/')[2]}"
    before = metric("nf_token_refusals_total", reason="consumer")
    refused = await http.delete(path, headers={**bearer(af), "user-agent": f"PCF-{pcf}"})
    assert refused.status_code == 403
    assert refused.json()["detail"] == "the consumer's NF type is AF, and must be PCF"
    assert metric("nf_token_refusals_total", reason="consumer") == before + 1
    found = await http.get(f"{BINDINGS}?ipv4Addr=10.45.0.2", headers=bearer(af))
    assert found.status_code == 200
    # A PCF that is shutting down may leave the NRF first.
    del nrf.profiles[pcf]
    assert (await http.delete(path, headers=bearer(pcf))).status_code == 204


async def test_every_operation_has_its_consumers_and_refuses_others(checking):
    node = await checking()
    for api in node.app.apis:
        for route in api.routes:
            path = api.root + route.path.replace("{", "").replace("}", "")
            for nf_type in ("UPF", *route.consumers):
                headers = bearer("scsAsId", aud=api.nf_type, scope=api.scope, nfType=nf_type)
                headers["content-type"] = route.consumes[0].decode()
                response = await node.http.request(route.method, path, headers=headers)
                assert (response.status_code == 403) == (nf_type == "UPF"), (route, nf_type)


async def test_the_settings_come_before_a_claim_and_a_claim_before_the_nrf(checking, nrf):
    demoted, claimed = nrf.add_pcf(), nrf.add_pcf()
    http = (await checking(nrf, consumer_types={demoted.upper(): "AF", "Lab": "pcf"})).http
    assert await registering(http, "Lab") == 201
    assert await registering(http, demoted, nfType="PCF") == 403
    assert await registering(http, claimed, consumerNfType="SMF") == 403
    assert await registering(http, "../subscriptions", nfType=["PCF"]) == 403
    assert not nrf.requests


async def test_reloaded_consumer_types_hold_for_the_next_request(checking):
    node = await checking(consumer_types={"old": "PCF"})
    assert await registering(node.http, "old") == 201
    node.app.reconfigure(with_values(node.app.settings, {"oauth2.consumer_types": {"new": "PCF"}}))
    assert [await registering(node.http, sub) for sub in ("old", "new")] == [403, 201]


async def test_the_nrf_is_asked_once_for_many_requests(checking, nrf):
    http, pcf = (await checking(nrf, cache_size=1)).http, nrf.add_pcf()
    assert set(await asyncio.gather(*(registering(http, pcf) for _ in range(10)))) == {201}
    assert len(nrf.calls("GET", pcf)) == 1
    await registering(http, nrf.add_pcf())
    await registering(http, pcf)
    assert len(nrf.calls("GET", pcf)) == 2


async def test_no_answer_and_no_such_instance_refuse_for_a_moment(checking, nrf, monkeypatch):
    monkeypatch.setattr("nf.security.consumers.RETRY_SECONDS", 0.02)
    http, pcf = (await checking(nrf)).http, str(uuid.uuid4())

    async def answered(status):
        return await registering(http, pcf) == status

    nrf.respond = lambda request: 500
    assert await answered(503)
    nrf.respond = nrf.answer
    await eventually(lambda: answered(403))
    nrf.profiles[pcf] = {"nfType": "PCF"}
    await eventually(lambda: answered(201))


async def test_the_check_is_optional_and_needs_tokens(checking):
    assert await registering((await checking()).http, "anybody") == 403
    assert await registering((await checking(check_consumers=False)).http, "anybody") == 201
    with pytest.raises(msgspec.ValidationError, match="needs public_key_file"):
        msgspec.convert({"check_consumers": True}, OAuth2Settings)
