"""Who may use the admin API."""

import pytest
from aiohttp.test_utils import make_mocked_request

from nf.ops.access import check_admin
from nf.ops.settings import OpsSettings
from nf.sbi.problem import Problem
from tests.bdt.consumer import DEGRADATIONS, hours

OPEN = ("/healthz", "/readyz", "/metrics")


async def status(node, **headers):
    return (await node.ops.get(DEGRADATIONS, headers=headers)).status_code


def request(**headers):
    return make_mocked_request("GET", DEGRADATIONS, headers)


async def test_on_loopback_no_token_is_needed_under_a_loopback_name(node):
    for host in ("localhost", "LOCALHOST:9777", "127.0.0.1:1", "[::1]:9777", "[::1]"):
        assert await status(node, host=host) == 200
    for host in ("example.org", "localhost.example.org:9777", "127.0.0.1.example.org"):
        assert await status(node, host=host) == 403


async def test_a_token_once_set_is_needed_but_not_for_probes_and_metrics(serve):
    node = await serve(ops={"admin_token": "s3cret"})
    for wrong in ("Bearer", "Bearer s3cre", "Bearer S3CRET", "Basic s3cret", "s3cret"):
        assert await status(node, authorization=wrong) == 401
    refused = await node.ops.post(
        DEGRADATIONS, json={"timeWindow": hours(8, 9), "capacityFactor": 0}
    )
    assert refused.status_code == 401
    assert refused.headers["www-authenticate"].startswith("Bearer")
    listed = await node.ops.get(DEGRADATIONS, headers={"authorization": "bearer s3cret"})
    assert listed.json() == []
    assert [(await node.ops.get(path)).status_code for path in OPEN] == [200] * 3


async def test_a_token_file_is_read_anew_and_never_opens_the_api_by_failing(serve, tmp_path):
    file = tmp_path / "token"
    node = await serve(ops={"admin_token_file": str(file)})
    assert await status(node) == 503
    file.write_text("\n")
    assert await status(node) == 403
    file.write_text("first\r\n", encoding="utf-16")
    assert await status(node, authorization="Bearer first") == 200
    file.write_text("second\n")
    assert await status(node, authorization="Bearer first") == 401
    assert await status(node, authorization="Bearer second") == 200


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1"])
def test_beyond_loopback_the_api_is_off_until_it_has_a_token(address):
    with pytest.raises(Problem, match=r"ops\.admin_token") as off:
        check_admin(request(host="localhost"), OpsSettings(), address)
    assert off.value.status == 403
    guarded = OpsSettings(admin_token="s3cret")
    with pytest.raises(Problem) as unknown:
        check_admin(request(host="localhost"), guarded, address)
    assert unknown.value.status == 401
    check_admin(request(host="nf.example.org", authorization="Bearer s3cret"), guarded, address)


@pytest.mark.parametrize(
    ("name", "values", "refusal"),
    [
        ("origin", ("http://localhost", "http://example.org"), 403),
        ("sec-fetch-site", ("same-origin", "cross-site"), 403),
        ("authorization", ("Bearer s3cret", "Bearer look"), 401),
    ],
)
async def test_a_second_value_of_a_header_is_not_overlooked(serve, name, values, refusal):
    node = await serve(ops={"admin_token": "s3cret", "read_token": "look"})
    usual = {"host": "localhost", "authorization": "Bearer s3cret", name: values[0]}
    path = "/admin/v1/nrf/register?dryRun=true"
    assert (await node.ops.post(path, headers=usual)).status_code == 200
    repeated = [*usual.items(), (name, values[1])]
    assert (await node.ops.post(path, headers=repeated)).status_code == refusal


async def test_the_admin_api_is_not_on_the_service_port(node):
    assert (await node.http.get(DEGRADATIONS)).status_code == 404
